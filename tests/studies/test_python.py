"""`import airfl_lightning as airfl`: objects in studies, results as tables, and edited code."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import TensorDataset

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FadeAware, UniformForcing

MINE = """
from airfl_lightning.wireless import UniformForcing

class Mine(UniformForcing):
    def design(self, problem):
        return super().design(problem)
"""


@pytest.fixture
def small(tiny_npz):
    return {"dataset": tiny_npz, "num_nodes": 3, "rounds": 2, "quiet": True}


@pytest.mark.slow
def test_importing_the_package_loads_no_library():
    code = (
        "import sys, airfl_lightning as airfl\n"
        "assert not {'numpy', 'yaml'} & sys.modules.keys() and 'sweep' in dir(airfl)\n"
        "airfl.sweep, airfl.load, airfl.table, airfl.plot\n"
        "assert not {'torch', 'pandas', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_workers_get_objects_that_no_file_defines(tmp_path, capsys):
    class Local(UniformForcing):
        def __init__(self, size: float = 1.0):
            self.size = size

        def design(self, problem):
            return FadeAware(quantile=self.size / 10).design(problem)

    inputs = torch.randn(90, 5, generator=torch.Generator().manual_seed(0))
    data = [TensorDataset(x, (x[:, 0] > 0).long()) for x in (inputs[:60], inputs[60:])]
    shared = {"dataset": data, "network": torch.nn.Linear(5, 2), "num_nodes": 3, "rounds": 2}
    grid = {"design": [Local(2), Local(8), FadeAware]}
    logger = CSVLogger(tmp_path / "logs")
    result = airfl.sweep(out=tmp_path / "s", workers=1, grid=grid, logger=logger, **shared)
    assert "study.yaml only names the Python objects" in capsys.readouterr().out
    assert result.results["design"][2] == "FadeAware"
    assert len(list(tmp_path.glob("logs/*/*/metrics.csv"))) == 3
    alone = airfl.train(design=FadeAware(0.8), out=tmp_path / "run", quiet=True, **shared)
    np.testing.assert_allclose(result.metrics["mse"][3:6], alone.metrics["mse"], rtol=1e-6)
    assert result.results["mse"].nunique() == 3
    assert airfl.table(result)["name"].nunique() == 3
    pd.testing.assert_frame_equal(airfl.load(alone.folder).metrics, alone.metrics)
    assert airfl.table(alone, "loss")["loss_mean"].item() == pytest.approx(alone.summary["loss"])
    drawn = airfl.plot(alone, "total_energy", "loss").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, alone.metrics["loss"])


@pytest.mark.usefixtures("in_process")
def test_a_study_of_objects_continues_from_python_but_not_from_its_file(small, tmp_path, capsys):
    class Local(UniformForcing):
        pass

    for ran in (1, 0):
        assert airfl.sweep(out=tmp_path, design=Local, **small).ran == ran
    assert "pass them again" in (tmp_path / "study.yaml").read_text()
    assert pd.read_csv(tmp_path / "summary.csv")["loss_mean"].notna().all()
    assert main(["sweep", str(tmp_path / "study.yaml"), "--out", str(tmp_path)]) == 2
    assert "Pass it again" in capsys.readouterr().err
    (tmp_path / "summary.md").write_text("My notes")
    with pytest.raises(InputError, match=r"summary\.md that the sweep would overwrite"):
        airfl.sweep(out=tmp_path, design=Local, **small)


@pytest.mark.usefixtures("in_process")
@pytest.mark.slow
def test_only_an_edit_to_the_class_itself_needs_accepting_and_is_recorded(small, tmp_path):
    file, out = tmp_path / "mine.py", tmp_path / "out"
    study = {"out": out, "design": f"{file}:Mine", **small}
    file.write_text(MINE.replace("return", "raise"))
    with pytest.warns(UserWarning, match="1 failed"):
        airfl.sweep(**study)
    file.write_text(MINE)
    assert airfl.sweep(**study).ran == 1
    file.write_text(MINE + "\nclass Another(Mine): pass\n")
    assert "accepted_edits" not in (kept := airfl.sweep(**study)).results
    assert kept.skipped == 1
    file.write_text(MINE + "    remark = 1\n")
    with pytest.raises(InputError, match="add --accept_edits"):
        airfl.sweep(**study)
    assert airfl.sweep(**study, accept_edits=True).skipped == 1
    summary = json.loads((out / "base/seed=0/summary.json").read_text())
    assert [edit["option"] for edit in summary["accepted_edits"]] == ["design"]
    longer = airfl.sweep(**study | {"rounds": 3}, seeds=2)
    assert (longer.ran, list(longer.results["accepted_edits"])) == (2, ["design", ""])
    assert "accepted edit" in airfl.table(out, format="latex")


@pytest.mark.usefixtures("in_process")
def test_a_refused_study_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="Unknown option --varients"):
        airfl.sweep(varients={"a": {}}, quiet=True)
    assert not list(tmp_path.glob("runs/*"))
    with pytest.raises(InputError, match="Give a folder"):
        airfl.load(3)
