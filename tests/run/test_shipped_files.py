"""Every config and example in the repository runs."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from airfl_lightning.options import read_config, resolve

ROOT = Path(__file__).parents[2]
TESTED_ELSEWHERE = ("studies", "pretrained")
CONFIGS = sorted(p for p in ROOT.glob("configs/**/*.yaml") if p.parent.name not in TESTED_ELSEWHERE)


def test_the_defaults_are_the_papers_experiment():
    paper = resolve(read_config(ROOT / "configs/paper.yaml"))
    assert paper == resolve({"solver": "dc", "data.dataset": "mnist"})


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_config_trains(config, airfl, tiny_npz, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    small = ["--data.dataset", tiny_npz, "--rounds", 1, "--data.num_nodes", 4]
    if config.stem == "from-file":
        airfl(*small, "--export_channels", "--out", "runs/exported")
    if "resnet" in config.stem:
        small[-1] = 1
    base = ["--config", ROOT / "configs/paper.yaml"] if config.parent.name == "curves" else []
    status, _, error = airfl(*base, "--config", config, *small, "--out", "a")
    assert (status, error) == (0, "")
    table = pd.read_csv(tmp_path / "a/metrics.csv")
    assert np.isfinite(table.loc[1, ["loss", "accuracy", "mse", "channel_uses", "energy"]]).all()
    # On data this small, no set of nodes meets the example's MSE target.
    assert (table.loss[1] == table.loss[0]) == (config.stem == "device-selection")


@pytest.mark.parametrize("script", ["own_lightning_script.py", "plain_pytorch_loop.py"])
@pytest.mark.slow
def test_example_learns(script, capsys):
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert float(capsys.readouterr().out.rpartition("relative error:")[2]) < 0.1


def test_example_design_silences_the_weaker_nodes(airfl, tiny, tmp_path):
    design = ("--design", f"{ROOT}/examples/my_design.py:BestHalf", "--design.fraction", 0.25)
    airfl(*tiny, *design, "--data.num_nodes", 8, "--out", "a")
    assert pd.read_csv(tmp_path / "a/metrics.csv").senders[1:].tolist() == [2, 2, 2]
