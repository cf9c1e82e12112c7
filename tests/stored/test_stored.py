"""Folders that `record.py` stored with a release open, resume and extend."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.run import load_replica

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
RELEASE = HERE / "0.1.0"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Copies a stored folder, and works beside the code that it names."""
    monkeypatch.chdir(HERE)
    monkeypatch.syspath_prepend(HERE)
    return lambda name: Path(shutil.copytree(RELEASE / name, tmp_path / name))


def assert_has_numbers(found, wanted):
    """Later releases may add columns. A gap follows the solver's last digits."""
    for column in wanted.select_dtypes("number"):
        floor = 1e-3 if column.endswith("gap_db") else 1e-12
        np.testing.assert_allclose(found[column], wanted[column], 1e-6, floor, err_msg=column)


@pytest.mark.parametrize("name", RECORD["RUNS"])
def test_a_stored_run_goes_on_as_its_release_would_have(name, stored):
    folder, wanted = stored(name), pd.read_csv(RELEASE / f"{name}.csv")
    assert_has_numbers(airfl.load(folder).metrics, wanted[: RECORD["STORED_ROUNDS"] + 1])
    assert load_replica(folder, 4)(torch.zeros(1, 7, dtype=torch.float64)).shape == (1, 3)
    options = RECORD["BASE"] | RECORD["RUNS"][name] | {"trainer.devices": 1}
    for rounds in (3, RECORD["ALL_ROUNDS"]):  # The second time, from today's checkpoint.
        result = airfl.train(options, out=folder, resume=True, rounds=rounds, quiet=True)
    assert_has_numbers(result.metrics, wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "study", "more"),
    [
        ("tuned-study", "TUNED", {"seeds": 3, "rounds": 3}),
        ("draws-study", "DRAWS", {"seeds": 2, "draws": 6}),
    ],
)
def test_a_stored_study_is_kept_and_extended(name, study, more, stored, tmp_path):
    folder = stored(name)
    before = airfl.load(folder).metrics
    assert len(airfl.table(folder)) == 2
    assert airfl.sweep(folder / "study.yaml", folder, 1, quiet=True).ran == 0
    assert_has_numbers(airfl.load(folder).metrics, before)
    extended, fresh = (
        airfl.sweep(RECORD[study], out, 1, quiet=True, **more).metrics
        for out in (folder, tmp_path / "fresh")
    )
    assert len(extended) > len(before)
    assert_has_numbers(extended, fresh[before.columns])


@pytest.mark.slow
def test_a_stored_reproduction_takes_another_seed(stored):
    folder = stored("reproduction")
    kept = {file: file.read_bytes() for file in folder.glob("*/*/seed=0/metrics.csv")}
    before = airfl.load(folder / "theorem").metrics
    assert main(["reproduce", "--out", str(folder), "--seeds", "2", *RECORD["REPRODUCE"]]) == 0
    assert len(kept) == 8
    assert all(file.read_bytes() == content for file, content in kept.items())
    assert len(list(folder.glob("*/*/seed=*"))) == 16
    after = airfl.load(folder / "theorem").metrics
    assert_has_numbers(after[after.seed == 0], before)


def test_an_instance_still_gives_the_options_that_its_release_stored():
    stored = json.loads((RELEASE / "instances.json").read_text())
    for call, options in RECORD["options_of_instances"](stored).items():
        assert options.items() >= stored[call].items(), call
