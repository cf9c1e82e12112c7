"""Folders, tables and the command line, on studies without training, which start quickly."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies import draw_trial
from airfl_lightning.studies.report import report
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import read_study

pytestmark = pytest.mark.usefixtures("in_process")
SHIPPED = sorted(Path(__file__).parents[2].glob("configs/studies/mse-vs-*.yaml"))


def sweep(out, **study):
    return run_study(Study.from_mapping({"draws": 4, **study}), out, workers=1, quiet=True)


def test_a_study_grows_and_shrinks_without_repeating_trials(tmp_path):
    first = sweep(tmp_path, grid={"radio.num_antennas": [1, 2]})
    grid = {"radio.num_antennas": [2], "radio.server_power_dbw": [10, 20]}
    second = sweep(tmp_path, grid=grid, baseline={"radio.server_power_dbw": 10})
    assert (first.ran, second.ran, second.skipped) == (2, 1, 1)
    tables = read_study(tmp_path)
    assert (tables.grid, tables.trains, tables.is_sample) == (list(grid), False, False)
    assert list(tables.results["radio.num_antennas"]) == [2, 2]
    assert "accuracy" not in tables.results
    assert list(tables.curves["round"]) == [1, 2, 3, 4] * 2
    assert list(tables.results["mse"]) == list(tables.curves.groupby("scheme")["mse"].median())
    assert f"{10 * np.log10(tables.results['mse'][1] / tables.results['mse'][0]):+.2f}" in report(
        tables
    )

    before = (tmp_path / "results.csv").read_bytes()
    with pytest.raises(InputError, match=r"radio\.dropout was 0\.0, not 0\.5"):
        sweep(tmp_path, grid=grid, base={"radio.dropout": 0.5})
    with pytest.raises(InputError, match="`draws` was 4, not 3"):
        sweep(tmp_path, grid=grid, draws=3)
    with pytest.raises(InputError, match="without training"):
        sweep(tmp_path, draws=None)
    with RunFolder(tmp_path).locked(), pytest.raises(InputError, match="in use"):
        sweep(tmp_path, grid=grid)
    assert (tmp_path / "results.csv").read_bytes() == before


def test_a_relaunch_parses_only_the_configs_that_have_changed(tmp_path, monkeypatch):
    sweep(tmp_path, seeds=3)
    parsed, parse = [], RunFolder.saved_options
    monkeypatch.setattr(RunFolder, "saved_options", lambda run: parsed.append(run) or parse(run))
    assert (sweep(tmp_path, seeds=3).skipped, parsed) == (3, [])
    (config,) = tmp_path.glob("*/seed=1/config.yaml")
    config.write_text(config.read_text().replace("dropout: 0.0", "dropout: 0.5"))
    with pytest.raises(InputError, match=r"radio\.dropout was 0\.5"):
        sweep(tmp_path, seeds=3)
    assert {run.config for run in parsed} == {config}


def test_a_trial_that_is_renamed_and_extended_at_once_moves(tmp_path):
    sweep(tmp_path, grid={"radio.num_antennas": [2]})
    sweep(tmp_path, grid={"radio.num_antennas": [2], "radio.server_power_dbw": [10]}, draws=6)
    assert len(list(tmp_path.glob("*/seed=0"))) == 1


def test_an_edit_during_a_sweep_fails_the_later_trials_before_they_run(tmp_path):
    (file := tmp_path / "mine.py").write_text(
        source := """
from pathlib import Path
from airfl_lightning.wireless import UniformForcing

class Editing(UniformForcing):
    def design(self, problem):
        if not Path(__file__ + ".done").exists():
            Path(__file__ + ".done").touch()
            Path(__file__).write_text(Path(__file__).read_text() + "    edited = True")
        return super().design(problem)
"""
    )
    study = {"base": {"design": f"{file}:Editing"}, "seeds": 3}
    failed = sweep(tmp_path / "out", **study).failed
    assert ["edited while the sweep ran" in str(failure) for failure in failed] == [True, True]
    file.write_text(source)
    again = sweep(tmp_path / "out", **study)
    assert (again.ran, again.skipped, again.failed) == (2, 1, [])


def test_a_changed_channel_file_is_refused(tmp_path):
    file = tmp_path / "h.npy"
    base = {"channel": "FromFile", "channel.path": file, "data.num_nodes": "3e0"}
    np.save(file, np.full((5, 3, 4), 1j))
    assert not sweep(tmp_path / "out", base=base).failed
    np.save(file, np.full((5, 3, 4), 2j))
    with pytest.raises(InputError, match="contents of --channel"):
        sweep(tmp_path / "out", base=base)


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "../up", "NA", "007", "'quoted", 'a,"b"', "-5"]
    variants = {name: {"radio.server_power_dbw": -index} for index, name in enumerate(names)}
    sweep(tmp_path / "out", variants=variants, base={"radio.num_antennas": 1})
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    tables = read_study(tmp_path / "out")
    assert list(tables.results["variant"]) == list(tables.curves["scheme"].unique()) == names
    assert list(tables.results["radio.server_power_dbw"]) == list(range(0, -7, -1))
    with (tmp_path / "out" / "results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [rows[0]["variant"], rows[6]["variant"]] == ["'=1+1", "'-5"]
    assert rows[6]["radio.server_power_dbw"] == "-6"


@pytest.mark.parametrize(
    ("study", "flags", "message"),
    [
        ({"grid": {"radio.num_antennas": [1, 0]}}, [], "At num_antennas=0: --radio.num_antennas"),
        ({"base": {"data.num_nodes": 10**9}}, [], "--data.num_nodes: 1,000,000,000 is past"),
        ({"base": {"data.num_nodes": 10**6, "radio.num_antennas": 99}}, [], "gains in a round"),
        ({"base": {"model.lr": 1}}, [], "--model.lr has no effect"),
        ({"base": {"aggregator": "Digital"}}, [], "needs training"),
        ({}, ["--workers", "0"], "--workers"),
        ({}, ["--address", "127.0.0.1:9"], "needs --backend ray"),
        ({}, ["--backend", "ray", "--address", "local"], "HOST:PORT"),
        ({}, ["--backend", "ray", "--gpus_per_trial", "1"], "no use"),
        ({}, ["--rounds", "3"], "unrecognized"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, capsys, study, flags, message):
    (file := tmp_path / "s.yaml").write_text(yaml.safe_dump({"draws": 2, **study}))
    assert main(["sweep", str(file), "--out", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_users_own_study_file_is_not_overwritten(tmp_path):
    (tmp_path / "study.yaml").write_text("draws: 4  # mine\n")
    with pytest.raises(InputError, match="overwrite"):
        sweep(tmp_path)


@pytest.mark.parametrize("file", SHIPPED, ids=lambda file: file.stem)
def test_shipped_studies_are_valid(file):
    study = Study.from_file(file)
    checked = [draw_trial.check(point.layers, [0], study.draws)[0] for point in study.points()]
    assert len({str(one.options) for one in checked}) == len(checked) > 1


@pytest.mark.slow
def test_draws_load_no_torch(tmp_path):
    code = (
        "import sys, pathlib\n"
        "from airfl_lightning.studies import report, sweep_command\n"
        "from airfl_lightning.studies.draw_trial import check, run\n"
        "run(check([{}], [0], 2)[0].options, pathlib.Path(sys.argv[1]))\n"
        "assert not {'torch', 'pytorch_lightning'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    assert (tmp_path / "summary.json").exists()
