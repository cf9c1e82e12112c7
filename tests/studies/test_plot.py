"""`airfl plot`: the numbers it saves, and what is on the figures."""

import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

from airfl_lightning.__main__ import main
from airfl_lightning.run import train
from airfl_lightning.studies.figures.canvas import SAMPLE_MARK, Gallery
from airfl_lightning.studies.figures.charts import axis_label, draw_chart
from airfl_lightning.studies.figures.numbers import write_table
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study

pytestmark = pytest.mark.slow
ODD, FORMULA = "_cost $x^$", "=1+1"
ANTENNAS = "radio.num_antennas"
POSITIONS = [[1.0, 2.0, 0.0], [5.0, -3.0, 0.0], [9.0, 4.0, 1.0]]


def drawn_by(action):
    """Each figure and its numbers by name, without the cost of rendering files."""
    figures = {}

    def keep(gallery, name, figure, numbers):
        figures[name] = figure, numbers

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Gallery, "_save", keep)
        action()
    return figures


def plotted(folder):
    return drawn_by(lambda: main(["plot", str(folder)]))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"data.dataset": "mnist-sample", "data.num_nodes": 3, "channel.positions": POSITIONS}
    out = tmp_path_factory.mktemp("run")
    return train(options, {"rounds": 4, "test_every": 2, "out": out}, quiet=True).folder


@pytest.fixture(scope="module")
def study(tmp_path_factory, tiny_npz, in_process):
    mapping = {
        "base": {"data.dataset": tiny_npz, "data.num_nodes": 3, "rounds": 3},
        "grid": {ANTENNAS: [2, 1]},
        "variants": {FORMULA: {"aggregator": "ErrorFree"}, ODD: {}},
        "seeds": 3,
    }
    out = tmp_path_factory.mktemp("study")
    assert not run_study(Study.from_mapping(mapping), out, 1, quiet=True).failed
    return out


@pytest.fixture(scope="module")
def figures(study):
    return plotted(study)


def test_a_run_gives_files_fit_for_a_column(run, tmp_path):
    before = dict(matplotlib.rcParams.copy())
    assert main(["plot", str(run), "--out", str(tmp_path)]) == 0
    assert dict(matplotlib.rcParams.copy()) == before
    names = [f"{y}_vs_{x}" for y in ("mse", "accuracy", "loss") for x in ("round", "airtime")]
    wanted = {f"{n}.{k}" for n in (*names, "placement", "label_mix") for k in ("pdf", "png", "csv")}
    assert {file.name for file in tmp_path.iterdir()} == wanted
    pdf = (tmp_path / "mse_vs_round.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf  # 3.5 inches.
    tested = pd.read_csv(run / "metrics.csv").dropna(subset="accuracy")
    saved = pd.read_csv(tmp_path / "accuracy_vs_round.csv")
    assert list(saved["round"]) == [0, 2, 4]
    assert saved["is_sample"].all()
    np.testing.assert_allclose(
        saved[["accuracy", "low", "high"]], tested[["accuracy", "accuracy_worst", "accuracy_best"]]
    )
    placed = pd.read_csv(tmp_path / "placement.csv")[["x_m", "y_m", "z_m"]]
    np.testing.assert_array_equal(placed, [*POSITIONS, [-50, 0, 10]])
    mix = pd.read_csv(tmp_path / "label_mix.csv").query("node == 0")
    assert list(mix["samples"]) == [600, 600, 600, 200, 0, 0, 0, 0, 0, 0]


def test_only_the_sample_is_marked(run, figures):
    assert all(SAMPLE_MARK in texts(figure) for figure, _ in plotted(run).values())
    assert not any(SAMPLE_MARK in texts(figure) for figure, _ in figures.values())


def test_a_killed_run_is_drawn_up_to_its_last_whole_row(run, tmp_path, capsys):
    shutil.copy(run / "config.yaml", tmp_path)
    (tmp_path / "metrics.csv").write_bytes((run / "metrics.csv").read_bytes()[:-30])
    figure, numbers = plotted(tmp_path)["mse_vs_round"]
    assert numbers["round"].max() == 3
    assert SAMPLE_MARK in texts(figure)
    assert "round 3 of 4" in capsys.readouterr().out


def test_a_studys_lines_are_the_statistics_of_its_runs(study, figures):
    trials = pd.read_csv(study / "results.csv").query(f"variant == @ODD and `{ANTENNAS}` == 1")
    runs = [pd.read_csv(study / trial / "metrics.csv") for trial in trials["trial"]]
    accuracy, mse = (np.array([run[name][1:] for run in runs]) for name in ("accuracy", "mse"))
    figure, numbers = figures["mse_vs_round"]
    line = numbers[numbers["line"] == f"{ODD}, 1 antenna"]
    quartiles = np.quantile(mse, [0.25, 0.5, 0.75], axis=0)
    np.testing.assert_allclose(line[["low", "median", "high"]].T, quartiles)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata(), quartiles[1])
    figure, numbers = figures[f"accuracy_vs_{ANTENNAS}"]
    line = numbers[numbers["line"] == ODD]
    assert list(line[ANTENNAS]) == [1, 2]
    interval = stats.ttest_1samp(accuracy[:, -1], 0).confidence_interval()
    np.testing.assert_allclose(line[["low", "high"]].iloc[0], interval)
    assert figure.axes[0].lines[-1].get_xydata()[0] == pytest.approx([1, accuracy[:, -1].mean()])
    airtime = figures["accuracy_vs_airtime"][0].axes[0].lines[-1].get_xdata()
    np.testing.assert_allclose(airtime, [0, *runs[0]["total_channel_uses"][1:]])


def test_error_free_is_one_line_with_no_mse_and_no_airtime(figures):
    figure = figures["mse_vs_round"][0]
    assert figure.axes[0].get_yscale() == "log"
    others = [f"{ODD}, 2 antennas", f"{ODD}, 1 antenna"]
    assert legend(figure) == [f"{FORMULA} (zero, not drawn)", *others]
    figure, numbers = figures["accuracy_vs_airtime"]
    final = numbers[numbers["line"] == FORMULA]["mean"].iloc[-1]
    assert list(figure.axes[0].lines[0].get_ydata()) == [final, final]


def test_legends_stay_on_the_page_and_off_the_data_and_lines_differ_in_grey(figures):
    for name in ("accuracy_vs_round", "mse_vs_airtime", "placement"):
        figure = figures[name][0]
        figure.draw_without_rendering()  # It would raise if $x^$ were read as mathematics.
        box = figure.legends[0].get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
        assert not box.overlaps(figure.axes[0].get_tightbbox())
        markers = [(line.get_marker(), line.get_markerfacecolor()) for line in figure.axes[0].lines]
        assert len(set(markers)) == len(markers)


def test_unfinished_trials_are_left_out_and_counted(study, tmp_path, capsys):
    shutil.copy(study / "study.yaml", tmp_path)
    results, curves = (pd.read_csv(study / f"{name}.csv") for name in ("results", "curves"))
    broken = results["trial"].iloc[-1]
    results.loc[results.index[-1], ["status", "accuracy", "loss", "mse"]] = "failed", *[np.nan] * 3
    results.to_csv(tmp_path / "results.csv", index=False)
    curves[curves["trial"] != broken].to_csv(tmp_path / "curves.csv", index=False)
    figure, _ = plotted(tmp_path)["accuracy_vs_round"]
    assert "2 to 3 seeds" in figure.legends[0].get_title().get_text()
    assert "1 trial(s) have not finished" in capsys.readouterr().out


def test_a_study_of_draws_pools_them_and_splits_crowded_figures(tmp_path):
    designs = ["UniformForcing", "UplinkOnly"]
    grid = {"design": designs, "radio.server_power_dbw": [-10, 0, 5, 10, 20]}
    mapping = {"base": {ANTENNAS: 1}, "grid": grid, "draws": 9, "seeds": 2}
    run_study(Study.from_mapping(mapping), tmp_path, 1, quiet=True)
    figures = plotted(tmp_path)
    pages = {f"mse_distribution_at_design={design}" for design in designs}
    assert figures.keys() == {"mse_vs_design", "mse_vs_radio.server_power_dbw", "placement", *pages}
    figure, numbers = figures["mse_vs_design"]
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == designs
    draws = pd.read_csv(tmp_path / "curves.csv")
    draws = draws.query("design == 'UplinkOnly' and `radio.server_power_dbw` == 5")["mse"]
    point = numbers.query("design == 'UplinkOnly' and line == '5 dBW'")
    assert (point["count"].item(), point["median"].item()) == (18, pytest.approx(np.median(draws)))


@pytest.mark.parametrize(
    ("mse", "scale", "label"), [([0, 0], "linear", "a"), ([0, 1], "log", "a (zeros not drawn)")]
)
def test_zero_mse_is_never_hidden_silently(tmp_path, mse, scale, label):
    numbers = pd.DataFrame({"line": "a", "round": [1, 2], "mse": mse})
    figure, _ = drawn_by(
        lambda: draw_chart(Gallery(tmp_path), "f", numbers, metric="mse", x="round", y="mse")
    )["f"]
    assert (figure.axes[0].get_yscale(), legend(figure)) == (scale, [label])


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "t.csv", pd.DataFrame({"line": [FORMULA, ODD], "x": [-1.5, np.nan]}))
    assert (tmp_path / "t.csv").read_text() == f"line,x\n'{FORMULA},-1.5\n{ODD},\n"


def test_an_options_label_has_its_unit():
    assert axis_label("radio.server_power_dbw") == "Server power (dBW)"
    assert axis_label("design.my_own") == "design.my_own"


def test_bad_input_is_named(run, tmp_path, capsys):
    (tmp_path / "file").touch()
    (tmp_path / "empty").mkdir()
    shutil.copy(run / "config.yaml", tmp_path / "empty")
    for flags, named in [
        ([], "DIR"),
        ([tmp_path / "missing"], "not a folder"),
        ([tmp_path], f"Did you mean {tmp_path / 'empty'}?"),
        ([tmp_path / "empty"], "metrics.csv"),
        ([run, "--dpi", "3"], "--dpi"),
        ([run, "--out", tmp_path / "file"], "--out"),
    ]:
        assert main(["plot", *map(str, flags)]) == 2
        assert named in capsys.readouterr().err


def test_importing_the_commands_loads_no_matplotlib():
    names = ("studies.plot_command", "paper.reproduce", "studies.figures.run")
    modules = ", ".join(f"airfl_lightning.{name}" for name in names)
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
