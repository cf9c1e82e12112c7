"""`airfl table`, on made-up trials whose right statistics are known."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.comparison.cells import Group, Number
from airfl_lightning.studies.comparison.latex import to_latex
from airfl_lightning.studies.statistics import holm, zero_mean_p_value

SEEDS = 4
SPEED = {"slow": 0.1, "fast": 0.2, "quick": 0.195, "patchy": 0.15}
ODD = ["[a]_b & 50% #1 $x^2$ {~} \\ <|> *", "方案 é ß λ", "W" * 70, "a long name " * 6, "=1+1"]


def accuracy(variant, seed, round):
    noise = np.random.default_rng([len(variant), ord(variant[0]), seed]).uniform(0, 0.02)
    return round * (SPEED[variant] + noise - 0.1 * (variant == "patchy" and seed == 0))


def figures(variant, _, seed, round):
    row = {"accuracy": accuracy(variant, seed, round), "mse": None, "seed": 7}
    if round:
        row |= {"total_channel_uses": 1e5 * round * (seed + 1), "total_energy": 3.0 * round}
    return row | ({"kept": 10 * round} if variant == "fast" and round in (1, 3) else {})


@pytest.fixture(scope="module")
def study(made_up):
    return made_up(figures, variants=dict.fromkeys(SPEED), seeds=SEEDS, baseline="quick")


def test_means_differences_and_holm_match_scipy_and_the_definition(study, capsys):
    assert main(["table", str(study), "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("scheme")
    final = {name: [accuracy(name, seed, 4) for seed in range(SEEDS)] for name in SPEED}
    tests = {
        name: stats.ttest_rel(final[name], final["quick"]) for name in SPEED if name != "quick"
    }
    floor = 0
    for rank, name in enumerate(sorted(tests, key=lambda name: tests[name].pvalue)):
        floor = min(1, max(floor, (3 - rank) * tests[name].pvalue))
        row = table.loc[name].rename(lambda column: column.removeprefix("accuracy_"))
        assert list(row[["p", "p_holm"]]) == pytest.approx([tests[name].pvalue, floor])
        wanted = tests[name].confidence_interval()
        assert list(row[["difference_low", "difference_high"]]) == pytest.approx(list(wanted))
        wanted = stats.ttest_1samp(final[name], 0).confidence_interval()
        assert list(row[["low", "high"]]) == pytest.approx(list(wanted))
    assert np.isnan(table["accuracy_p_holm"]["quick"])


def test_holm_never_falls_and_constant_differences_need_no_spread():
    assert holm([0.02, 0.021, 0.9, 0.6]) == pytest.approx([0.08, 0.08, 1, 1])
    assert (zero_mean_p_value([0, 0]), zero_mean_p_value([2, 2])) == (1, 0)


@pytest.mark.parametrize(
    ("factor", "is_tie"), [(1 + 1e-15, True), (1 + 1e-7, True), (1.0001, False)]
)
def test_rounding_is_no_significant_difference(made_up, factor, is_tie):
    def nearly(variant, _, seed, round):
        return {"accuracy": 0.5, "mse": (160 + seed) * (factor if variant == "twin" else 1)}

    out = made_up(nearly, variants={"own": {}, "twin": {}}, seeds=SEEDS, baseline="own")
    row = airfl.table(out, "mse").iloc[1]
    assert row["mse_difference"] == (0 if is_tie else pytest.approx(0.01615))
    assert row["mse_p"] == (1 if is_tie else pytest.approx(0, abs=1e-3))


def test_short_names_leave_their_room_to_the_numbers():
    wide = Group([["Accuracy", Number("0" * 23)]], "")
    assert to_latex(["Scheme", "ours"], [wide, wide], []).count(r"\begin{table}") == 1
    assert to_latex(["Scheme", "a longer name"], [wide, wide], []).count(r"\begin{table}") == 2


def test_a_target_that_some_seeds_miss_is_not_averaged(study):
    table = airfl.table(study, target=0.55).set_index("scheme")
    assert list(table["reached"]) == [0, 4, 4, 3]
    costs = table[["rounds_to_target", "airtime_to_target", "energy_to_target"]]
    assert list(costs.loc["fast"]) == [3, 3e5 * 2.5, 9]
    assert costs.loc[["slow", "patchy"]].isna().all(axis=None)
    rows = airfl.table(study, target=0.55, format="markdown").splitlines()
    assert (rows[2].count("never"), rows[5].count("3 of 4 seeds")) == (3, 3)
    assert "(7.50 ± 6.16)e5" in rows[3]
    assert list(airfl.table(study, target=0)["airtime_to_target"]) == [0] * 4
    assert airfl.table(study, target="kept>=20")["rounds_to_target"][1] == 3


def test_an_unfinished_seed_is_counted_and_has_not_reached_the_target(made_up):
    def some(variant, _, seed, round):
        return None if (variant, seed) == ("fast", 1) else figures(variant, _, seed, round)

    out = made_up(some, variants={"fast": {}, "slow": {}}, seeds=3, baseline="slow")
    row = airfl.table(out, target=0.1).iloc[0]
    assert (row["accuracy_seeds"], row["accuracy_pairs"], row["reached"]) == (2, 2, 2)
    text = airfl.table(out, target=0.1, format="markdown")
    assert "2 of 3 seeds" in text
    assert "Means over at most 3 seeds" in text
    assert "Not all trials have finished" in text


def test_what_a_scheme_does_not_log_is_neither_missed_nor_silently_left_out(study):
    text = airfl.table(study, "kept", target="kept>=99", format="markdown")
    slow, fast = text.splitlines()[2:4]
    assert (slow.count("never"), slow.count("\N{EN DASH}"), fast.count("never")) == (0, 4, 3)
    assert "the baseline has no values" in text


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (airfl.table, {"rename": ("slow", "Ours")}, "must be a dictionary"),
        (airfl.plot, {"y": ["loss", "accuracy"]}, "name of one column"),
        (airfl.plot, {"x": "round", "y": "max:accuracy"}, "logged round by round"),
        (airfl.plot, {"x": "round", "along": "variant"}, "cannot join the points"),
    ],
)
def test_bad_arguments_from_python_are_named(study, function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(study, **arguments)


def test_any_logged_column_can_be_shown_and_rows_chosen(study):
    results = airfl.load(study).results.set_index(["scheme", "seed"])
    assert (results["kept"]["fast", 0], results["logged.seed"]["slow", 1]) == (30, 7)
    table = airfl.table(
        study,
        ["kept", "mean:kept"],
        lines=["slow", "fast"],
        rename={"fast": "Ours"},
        baseline="slow",
    )
    assert list(table["name"]) == ["slow", "Ours"]
    np.testing.assert_array_equal(table[["kept_mean", "mean:kept_mean"]], [[np.nan] * 2, [30, 20]])
    assert list(table["baseline"]) == ["", "slow"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--metrics", "acuracy"], "Did you mean accuracy?"),
        (["--metrics", "mse"], "no finished trial logs"),
        (["--metrics", "variant"], "is an option"),
        (["--target", "80"], "fraction"),
        (["--target", "soon"], "must be a number"),
        (["--metrics", "kept", "--target", "3"], "which way"),
        (["--baseline", "nobody"], "the study has slow"),
        (["--lines", "nobody"], "nothing is called 'nobody'"),
        (["--rename", "slow", "fast"], "2 lines would be called"),
        (["--format", "html"], "--format"),
    ],
)
def test_bad_input_is_named(study, capsys, flags, message):
    assert main(["table", str(study), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def odd(made_up):
    def logged(variant, _, seed, round):
        return figures("fast", _, seed + len(variant), round) | {"my_%": -1e-7 * (seed + 1)}

    return made_up(logged, variants=dict.fromkeys(ODD), seeds=3, baseline=ODD[0])


def test_names_stay_text(odd):
    latex = airfl.table(odd, format="latex")
    assert r"{[}a{]}\_b \& 50\% \#1 \$x\textasciicircum{}2\$ \{\textasciitilde{}\}" in latex
    assert "\n'=1+1," in airfl.table(odd, format="csv")
    rows = airfl.table(odd, format="markdown").partition("\n\n")[0].splitlines()
    assert {row.replace("\\|", "").count("|") for row in rows} == {5}


@pytest.mark.slow
def test_latex_fits_an_ieee_column(odd, made_up, tmp_path):
    if not shutil.which("kpsewhich") or subprocess.run(["kpsewhich", "IEEEtran.cls"]).returncode:
        pytest.skip("needs pdflatex with IEEEtran")
    metrics = ["accuracy", "my_%", "total_channel_uses"]
    body = airfl.table(odd, metrics, target=0.5, format="latex")
    names = dict.fromkeys(f"truncated-inversion, setting number {n}" for n in range(50))
    tall = made_up(lambda v, _, *rest: figures("fast", _, *rest), 1, variants=names, seeds=2)
    body += airfl.table(tall, target=0.1, format="latex")
    assert body.count("number 49") == body.count("number 48") >= 1
    head = r"\documentclass[conference]{IEEEtran}\usepackage{booktabs}\begin{document}Text"
    (tmp_path / "t.tex").write_text(f"{head}\n\n{body}\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout
    assert b"Float too large" not in done.stdout
