"""Studies at equal cost, and the notes on what schemes paid for."""

import shutil

import pandas as pd
import pytest
from matplotlib.text import Text

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.report import report

pytestmark = pytest.mark.usefixtures("in_process")
# The tiny network has 192 parameters, so a dense round takes 192 uses of the uplink.
VARIANTS = {
    "dense": {},
    "packed": {"aggregator.pack": True},
    "digital": {"aggregator": "Digital"},
    "ideal": {"aggregator": "ErrorFree"},
}
BUDGET = "until.uplink_channel_uses"


@pytest.fixture(scope="module")
def sweep(tiny_npz, in_process):
    base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 8, "test_every": 4}

    def run(out, more, **parts):
        return airfl.sweep(out=out, workers=1, quiet=True, base=base | more, **parts)

    return run


@pytest.fixture(scope="module")
def study(sweep, tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("study"), {BUDGET: 600}, variants=VARIANTS, seeds=2)


@pytest.mark.slow
def test_rows_end_at_their_own_rounds(study):
    assert not study.failed
    frame = airfl.table(study).set_index("name")
    assert frame["most_rounds"].dropna().to_dict() == {"dense": 3, "packed": 6, "ideal": 8}
    assert frame["unaffordable"].to_dict() == {"dense": 0, "packed": 0, "digital": 2, "ideal": 0}
    last = study.metrics.query("scheme == 'dense' and round == 3")
    assert frame["accuracy_mean"]["dense"] == pytest.approx(last["accuracy"].mean())
    markdown, latex = (airfl.table(study, format=form) for form in ("markdown", "latex"))
    assert "over budget" in markdown
    assert "ideal \N{DOUBLE VERTICAL LINE}" in markdown
    for text in (markdown, latex, report(study.tables), " ".join(frame.attrs["notes"])):
        assert "digital cannot afford one round." in text
        assert "Pilots: free. Control: free." in text
        assert "finished" not in text
    legend = airfl.plot(study, "total_uplink_channel_uses").legends[0]
    assert "digital (cannot afford one round)" in [text.get_text() for text in legend.texts]


@pytest.mark.slow
@pytest.mark.parametrize("raised", [{BUDGET: 1000}, {}], ids=["raised", "dropped"])
def test_a_larger_budget_extends_a_study(raised, study, sweep, tmp_path):
    folder, parts = shutil.copytree(study.folder, tmp_path / "a"), {"variants": VARIANTS}
    assert sweep(folder, {BUDGET: 600}, seeds=2, **parts).ran == 0
    with pytest.raises(InputError, match=r"was 600\.0, not 500"):
        sweep(folder, {BUDGET: 500}, **parts)
    extended, fresh = (sweep(out, raised, **parts).metrics for out in (folder, tmp_path / "b"))
    pd.testing.assert_frame_equal(extended, fresh, check_exact=True)


@pytest.mark.slow
def test_tuning_passes_over_what_it_cannot_afford(sweep, tmp_path):
    variants = {
        "some": {"tune": {"aggregator.pack": [False, True]}},
        "none": {"tune": {"model.lr": [0.1, 0.01]}},
    }
    result = sweep(tmp_path, {BUDGET: 150}, variants=variants, tuning={"seeds": 1})
    assert result.tuning["status"].tolist() == ["unaffordable", "finished", *["unaffordable"] * 2]
    assert result.results["status"].tolist() == ["finished", "unaffordable"]
    assert not result.failed
    assert "2 of 2 cannot afford one round" in report(result.tables)


def test_a_line_ends_at_the_mean_of_each_seeds_last_round(made_up):
    ends = {0: 2, 1: 3, 2: 4}
    folder = made_up(
        lambda _, __, seed, round: {"accuracy": round / 10 + seed / 100},
        seeds=3,
        base={"until.energy": 1},
    )
    curves, results = (pd.read_csv(folder / f"{name}.csv") for name in ("curves", "results"))
    curves[curves["round"] <= curves["seed"].map(ends)].to_csv(folder / "curves.csv", index=False)
    results.assign(round=[2, 3, 4]).to_csv(folder / "results.csv", index=False)
    figure = airfl.plot(folder, "round")
    (line,) = figure.axes[0].lines
    assert any("pools" in text.get_text() for text in figure.findobj(Text))
    assert line.get_xdata().tolist() == [0, 1, 3]
    assert line.get_ydata() == pytest.approx([0.01, 0.11, 0.31])
    assert "2 to 4" in airfl.table(folder, format="markdown")


def test_notes_say_who_paid_for_what(made_up):
    folder = made_up(
        lambda name, *_: {"accuracy": 0.5, "overhead_channel_uses": 9 * (name in "ab")},
        base={"radio.pilots": 4},
        variants={
            "a": {},
            "b": {"radio.estimator": "ls", "radio.control_bits": 8},
            "c": {"radio.pilots": None},
            "d": {},
        },
    )
    assert airfl.table(folder).attrs["notes"][1] == (
        "Pilots: paid, 4 for each node, with lmmse estimates (a / d); paid, 4 for each node, with "
        "ls estimates (b); free (c). Control: free (a / c / d); paid, at 8 bits a number (b). "
        "Charged for neither: d."
    )


@pytest.mark.slow
def test_a_study_in_which_nothing_is_affordable_says_so(sweep, tmp_path):
    result = sweep(tmp_path, {BUDGET: 1}, variants={"a": {}, "b": VARIANTS["packed"]}, baseline="a")
    assert "b cannot afford one round." in report(result.tables)
    with pytest.raises(InputError, match="can afford one round"):
        airfl.table(result)


@pytest.mark.slow
def test_accuracy_against_snr_is_one_grid_and_keeps_the_error_free_line(sweep, tmp_path):
    variants = {name: VARIANTS[name] for name in ("dense", "ideal")}
    result = sweep(tmp_path, {}, variants=variants, grid={"radio.uplink_snr_db": [-20, 10]})
    logged = result.results.query("variant == 'dense'")["uplink_snr_db"]
    assert logged.tolist() == pytest.approx([-20, 10])
    (axes,) = airfl.plot(result, "uplink_snr_db").axes
    assert axes.get_xlabel() == "Uplink SNR (dB)"
    assert [line.get_xdata().tolist() for line in axes.lines] == [[-20, 10]] * 2
    assert len(set(axes.lines[1].get_ydata())) == 1


@pytest.mark.slow
def test_draws_follow_the_snr(tmp_path):
    base, grid = {"radio.node_noise_dbw": "-inf"}, {"radio.uplink_snr_db": [0, 20]}
    draws = airfl.sweep(out=tmp_path, workers=1, quiet=True, base=base, grid=grid, draws=3).metrics
    noisy, quiet = draws["mse"].to_numpy().reshape(2, 3)
    assert noisy == pytest.approx(100 * quiet)
