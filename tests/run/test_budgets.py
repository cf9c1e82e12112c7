"""A run with a budget must equal the run that was told its last round."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger

from airfl_lightning import load
from airfl_lightning.aggregation import Aggregate, Aggregator
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import train
from airfl_lightning.wireless.ledger import COSTS

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent
KINDS = ("channel_uses", "uplink_channel_uses", "energy", "uplink_energy", "seconds")


class Watcher(Callback):
    def __init__(self):
        self.begun, self.ended, self.final = 0, 0, None

    def on_train_epoch_start(self, trainer, pl_module):
        self.begun += 1

    def on_train_epoch_end(self, trainer, pl_module):
        self.ended += 1

    def on_train_end(self, trainer, pl_module):
        self.final = trainer.global_step


class Silent(Aggregator):
    def aggregate(self, gradients):
        return Aggregate(gradients.exact.expand_as(gradients.values))


@pytest.fixture
def run(tiny_npz, tmp_path):
    base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 6}
    return lambda name, *layers, **more: train(
        base, *layers, out=tmp_path / name, quiet=True, **more
    )


def saved(result):
    """What the last checkpoint holds of the simulation."""
    content = torch.load(max(result.folder.glob("checkpoints/*.ckpt")))
    parts = ("round", "tensors", "aggregator", "optimizer_steps", "callbacks", "closing_test")
    return plain({part: content[part] for part in parts})


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, torch.Tensor) else value


def test_totals_are_running_sums(run):
    metrics = run("a", resync_every=2).metrics
    for cost in COSTS:
        assert metrics[f"total_{cost}"][1:].tolist() == pytest.approx(metrics[cost][1:].cumsum())
    assert metrics["downlink_channel_uses"][2] > metrics["downlink_channel_uses"][1]


@pytest.mark.parametrize("cost", KINDS)
def test_a_budget_may_be_met_but_not_passed(cost, run):
    radio = {"radio.bandwidth_hz": 1e6}
    total = run("free", radio).metrics[f"total_{cost}"][3]
    for limit, rounds in ((total, 3), (total * (1 - 1e-12), 2)):
        summary = run(str(rounds), radio, {f"until.{cost}": float(limit)}).summary
        assert (summary["status"], summary["round"]) == ("finished", rounds)
        assert summary["ended_by"] == [f"until.{cost}"]


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"aggregator": "Tracking", "model.momentum": 0.0, "resync_every": None, "test_samples": 9},
        {"aggregator": "ErrorMemory", "model.optimizer": "adam", "model.momentum": 0.0},
    ],
    ids=["resynchronised", "tracking", "memory"],
)
def test_the_round_that_does_not_fit_leaves_no_trace(more, run, stateful, contents):
    options = stateful | more | {"trainer.callbacks": ["LearningRateMonitor"]}
    long, short = run("long", options, rounds=7), run("short", options, rounds=3)
    spent = long.metrics["total_channel_uses"]
    # With resynchronisation, it is only that of round 4 which does not fit.
    ended = run("a", options, {"until.channel_uses": spent[4] - 1.0})
    for _ in range(2):
        assert contents(ended.folder) == contents(short.folder)
        assert saved(ended) == saved(short)
        assert ended.summary["accuracy"] == short.summary["accuracy"] is not None
        ended = run("a", options, resume=True)
    raised = run("a", options, {"until.channel_uses": float(spent[7])}, resume=True)
    assert contents(raised.folder) == contents(long.folder)
    assert saved(raised) == saved(long)


def test_ranks_end_together(run, stateful):
    options = stateful | {"trainer.precision": "64-true"}
    short = run("short", options, rounds=3).metrics
    budget = {"until.energy": 1.01 * short["total_energy"][3], "trainer.devices": 2}
    pd.testing.assert_frame_equal(run("a", options, budget).metrics, short, rtol=1e-6, atol=1e-7)


def test_users_callbacks_and_loggers_keep_nothing_of_it(run, tmp_path):
    logger = CSVLogger(tmp_path / "theirs")
    theirs = {"trainer.callbacks": [Watcher()], "trainer.logger": [logger]}
    result = run("a", theirs, until__uplink_channel_uses=2.5 * 192)
    (watcher,) = result.callbacks
    assert (watcher.begun, watcher.ended, watcher.final) == (2, 2, 2)
    assert pd.read_csv(Path(logger.log_dir, "metrics.csv"))["step"].max() == 2


def test_rounds_cap_the_run_and_a_spent_budget_is_refused(airfl, tiny):
    _, out, _ = airfl(*tiny, "--out", "a", "--until.energy", "1e30")
    assert "--rounds ended the run before its budget did." in out
    before = Path("a/metrics.csv").read_text()
    status, _, error = airfl("--out", "a", "--resume", "--until.channel_uses", "400")
    assert status
    assert "already spent 1152, more than --until.channel_uses 400" in error
    assert Path("a/metrics.csv").read_text() == before
    _, out, _ = airfl("--out", "a", "--resume", "--rounds", "9", "--until.channel_uses", "1600")
    assert "Round 5 would have passed --until.channel_uses 1600." in out


def test_a_budget_may_allow_no_round(airfl, tiny, contents):
    status, out, _ = airfl(*tiny, "--out", "a", "--until.channel_uses", "10")
    assert not status
    assert "Not one round fits --until.channel_uses 10" in out
    assert load("a").metrics["round"].tolist() == [0]
    airfl("--out", "a", "--resume", "--until.channel_uses", "null")
    airfl(*tiny, "--out", "b")
    assert contents(Path("a")) == contents(Path("b"))
    assert json.loads(Path("a/summary.json").read_text())["budgets"] == {}


def test_ideal_links_spend_nothing(run):
    assert run("a", aggregator="ErrorFree", until__seconds=1e-9).summary["round"] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until.energy": 0}, "until.energy must be a finite number, above 0"),
        ({"until.seconds": 1}, "needs --radio.bandwidth_hz"),
        ({"until.energy": 5, "aggregator": Silent}, "reports no energy"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_refused(options, message, run):
    with pytest.raises(InputError, match=message):
        run("a", options)


def test_a_stored_run_begins_no_total_without_a_past(tmp_path, monkeypatch):
    stored = HERE.parent / "stored"
    monkeypatch.chdir(stored)
    monkeypatch.syspath_prepend(stored)
    import record

    folder = shutil.copytree(stored / "0.1.0/tracking", tmp_path / "a")
    options = record.BASE | record.RUNS["tracking"] | {"out": folder, "resume": True}
    for rounds in (3, 4):
        with pytest.raises(InputError, match="past rounds logged no total_uplink_energy"):
            train(options, rounds=rounds, until__uplink_energy=1e30)
        metrics = train(options, rounds=rounds, until__energy=1e30, quiet=True).metrics
        assert metrics["uplink_energy"][rounds] > 0
        assert "total_uplink_energy" not in metrics
