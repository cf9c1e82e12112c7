"""Callbacks and loggers of `lightning.pytorch` in a run."""

import pandas as pd
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.run import train

pytest.importorskip("lightning")
pytestmark = pytest.mark.slow


@pytest.fixture
def small(tiny_npz):
    return {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 6}


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_both_packages_stop_and_log_alike(package, small, tmp_path):
    stopping = {"monitor": "total_channel_uses", "patience": 3}
    callbacks = [{"class_path": f"{package}.callbacks.EarlyStopping", "init_args": stopping}]
    loggers = [
        {"class_path": f"{package}.loggers.{name}", "init_args": {"save_dir": tmp_path / name}}
        for name in ("CSVLogger", "TensorBoardLogger")
    ]
    train(small, callbacks=callbacks, logger=loggers, out=tmp_path / "a", rounds=2)
    result = train(out=tmp_path / "a", resume=True, rounds=6)
    assert (result.summary["status"], result.summary["round"]) == ("finished", 4)
    logged = pd.read_csv(tmp_path / "CSVLogger/lightning_logs/version_1/metrics.csv")
    assert logged.mse.dropna().tolist() == pytest.approx(result.metrics.mse[3:].tolist())
    assert list(tmp_path.glob("TensorBoardLogger/*/*/events.*"))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("ModelCheckpoint", "--checkpoint_every"), ("StochasticWeightAveraging", "K replicas")],
)
def test_the_same_callbacks_are_refused(name, cause, small, tmp_path):
    with pytest.raises(InputError, match=cause):
        train(small, callbacks=f"lightning.pytorch.callbacks.{name}", out=tmp_path)


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_a_progress_bar_replaces_the_runs_own(package, small, tmp_path, capsys):
    train(small, callbacks=f"{package}.callbacks.TQDMProgressBar", rounds=1, out=tmp_path)
    shown = capsys.readouterr().out
    assert "Epoch 0" in shown
    assert "round/s" not in shown
