"""`airfl plot --x --y`, on made-up trials."""

import io
import warnings

import numpy as np
import pytest

import airfl_lightning as airfl
from airfl_lightning.__main__ import main

pytestmark = pytest.mark.slow
POWER, ANTENNAS = "radio.server_power_dbw", "radio.num_antennas"


def figures(variant, at, seed, round):
    power, antennas = at[POWER], at[ANTENNAS]
    row = {"accuracy": (power + antennas + seed + 10 * (variant == "b")) * round / 400}
    if round:
        fading = [0, 3, -2, 1, 0][round]
        row |= {"total_energy": power * round * (1 + seed**2), "downlink_snr_db": power + fading}
    return row | ({"my $x^$": round + seed, "count": round} if variant == "b" else {})


@pytest.fixture(scope="module")
def study(made_up):
    grid = {POWER: [20, 10], ANTENNAS: [1, 4]}
    return made_up(figures, variants={"a": {}, "b": {}}, grid=grid, seeds=3)


def lines(figure):
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    return dict(zip(names, figure.axes[0].lines, strict=True))


def test_one_figure_follows_the_rounds_with_chosen_and_renamed_lines(study, tmp_path):
    flags = ["--x", "total_energy", "--y", "accuracy", "--out", str(tmp_path)]
    assert main(["plot", str(study), *flags, "--lines", "b", "--rename", "b", "Ours"]) == 0
    assert {file.stem for file in tmp_path.iterdir()} == {"accuracy_vs_total_energy"}
    assert '"Ours, 10 dBW, 1 antenna"' in (tmp_path / "accuracy_vs_total_energy.csv").read_text()
    chosen = ["b, 10 dBW, num_antennas=4", "4 antennas, a"]
    rename = {"a, 20 dBW, 4 antennas": "Theirs", "4 antennas": "N=4"}
    drawn = lines(airfl.plot(study, "total_energy", lines=chosen, rename=rename))
    assert list(drawn) == ["b, 10 dBW, N=4", "Theirs", "a, 10 dBW, N=4"]
    rounds = np.arange(5)
    np.testing.assert_allclose(drawn["Theirs"].get_xydata().T, [40 * rounds, 25 * rounds / 400])
    assert not (study / "figures").exists()


def test_snr_is_an_axis_along_the_option_that_moves_it(study):
    figure = airfl.plot(study, "downlink_snr_db", "accuracy")
    assert figure.axes[0].get_xlabel() == "Median downlink SNR (dB)"
    np.testing.assert_allclose(
        lines(figure)["a, 1 antenna"].get_xydata(), [[10.5, 0.12], [20.5, 0.22]]
    )
    figure = airfl.plot(study, "max:downlink_snr_db", "total_energy", along="num_antennas")
    np.testing.assert_allclose(lines(figure)["b, 10 dBW"].get_xydata(), [[13, 40 * 8 / 3]] * 2)
    figure = airfl.plot(study, "server_power_dbw", "downlink_snr_db")
    np.testing.assert_allclose(
        lines(figure)["b, 4 antennas"].get_xydata(), [[10, 10.5], [20, 20.5]]
    )


def test_a_users_column_that_only_some_schemes_log(study, capsys):
    figure = airfl.plot(study, "count", "my $x^$", lines="10 dBW, 1 antenna")
    (line,) = lines(figure).values()
    assert list(line.get_ydata()) == [1, 2, 3, 4, 5]
    assert "no values for a, 10 dBW, 1 antenna" in capsys.readouterr().out
    figure.savefig(pdf := io.BytesIO(), format="pdf")  # It would raise if $x^$ were mathematics.
    assert b"/Type3" not in pdf.getvalue()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_scheme_looks_the_same_in_every_figure(study):
    usual = airfl.plot(study)
    assert not any(name.startswith("mse") for name in usual)
    chosen = [airfl.plot(study, "variant", lines="b"), airfl.plot(study, y="my $x^$", lines="b")]
    looks = {"a": set(), "b": set()}
    for figure in [*chosen, *(f for name, f in usual.items() if "_vs_" in name)]:
        drawn = lines(figure)
        for name, line in drawn.items():
            looks[name[0]].add((line.get_color(), line.get_marker()))
        marks = {(x.get_marker(), x.get_fillstyle(), x.get_mfc()) for x in drawn.values()}
        assert len(marks) == len(drawn)
    assert len(looks["a"]) == len(looks["b"]) == 1
    assert looks["a"] != looks["b"]
    assert [text.get_text() for text in chosen[0].axes[0].get_xticklabels()] == ["b"]


def test_a_name_is_drawn_from_any_of_our_fonts_or_its_lack_is_reported(made_up):
    out = made_up(lambda *at: {"accuracy": at[3] / 9}, variants={"Ωж ქა": {}, "𓀀": {}})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        airfl.plot(out, "variant", lines="Ωж ქა").savefig(io.BytesIO())
    with pytest.warns(UserWarning, match="missing from"):
        airfl.plot(out, "variant").savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--x", "totl_energy"], "Did you mean total_energy?"),
        (["--y", "variant"], "not a number"),
        (["--y", "count", "--lines", "a"], "No chosen line"),
        (["--x", POWER, "--along", "round"], "cannot join"),
        (["--along", "round"], "needs --x"),
        (["--rename", "c", "d"], "There is a; b; 20 dBW"),
        (["--rename", "a", "b"], "would be called"),
    ],
)
def test_bad_input_is_named(study, capsys, flags, message):
    assert main(["plot", str(study), *flags]) == 2
    assert message in capsys.readouterr().err
