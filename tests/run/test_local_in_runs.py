"""Local rules and augmentation in whole runs: resuming, ranks, costs and refusals."""

from contextlib import nullcontext

import pandas as pd
import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.run import memory, train, validate
from airfl_lightning.run.corrections import CORRECTIONS

DOUBLE = {"trainer.precision": "64-true"}
NOISY = """
import torch
from airfl_lightning.learning import Local

class Noisy(Local):
    keeps = ("walk",)

    def direction(self, gradients, context):
        context.node_state["walk"] += 0.01 * context.normal(gradients)
        return gradients + context.node_state["walk"]

class Images(torch.utils.data.Dataset):
    def __len__(self):
        return 100

    def __getitem__(self, index):
        return torch.randn(1, 6, 6) + index % 3, index % 3
"""


@pytest.fixture(params=["scaffold", "own"])
def options(request, tiny_npz, tmp_path):
    (tmp_path / "noisy.py").write_text(NOISY)
    own = {"local": f"{tmp_path}/noisy.py:Noisy", "data.dataset": f"{tmp_path}/noisy.py:Images"}
    built_in = {"local": "scaffold", "data.dataset": str(tiny_npz)}
    return (own if request.param == "own" else built_in) | {
        "data.random_crop": 1,
        "data.random_flip": True,
        "data.num_nodes": 5,
        "data.partition": "dirichlet",
        "data.batch_size": 16,
        "model.local_epochs": 2,
        "model.local_momentum": 0.5,
        "model.weight_decay": 0.01,
        "rounds": 4,
    }


def metrics(folder):
    return pd.read_csv(folder / "metrics.csv")


def test_a_resumed_run_is_the_same_bit_for_bit(options, contents, tmp_path):
    whole = train(options, {"out": tmp_path / "whole"}).folder
    parts = train(options, {"out": tmp_path / "parts", "rounds": 2}).folder
    with pytest.raises(InputError, match=r"--local was .*, not sgd"):
        train({"out": parts, "resume": True, "rounds": 4, "local": "sgd"})
    train({"out": parts, "resume": True, "rounds": 4})
    assert contents(parts) == contents(whole)


@pytest.mark.slow
def test_ranks_match_one_process(options, tmp_path):
    whole = train(options, DOUBLE, {"out": tmp_path / "whole"}).folder
    parts = train(
        options, DOUBLE, {"out": tmp_path / "a", "rounds": 2, "trainer.devices": 2}
    ).folder
    train({"out": parts, "resume": True, "rounds": 4, "trainer.devices": 1})
    pd.testing.assert_frame_equal(metrics(parts), metrics(whole), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--aggregator Tracking", "adds up"),
        ("--aggregator ErrorMemory", "adds up"),
        ("--aggregator OneBit", "only signs"),
        ("--aggregator Private --model.clip_norm 1", "privacy account"),
    ],
)
def test_links_that_cannot_carry_the_control_are_refused(airfl, tiny, flags, reason):
    status, _, error = airfl(*tiny, "--local", "scaffold", *flags.split())
    assert status == 2
    assert "--local sends a second vector" in error
    assert reason in error


def test_the_memory_check_counts_what_nodes_keep(tiny_npz, monkeypatch):
    options = {"data.dataset": tiny_npz, "data.num_nodes": 5, "model.network": "mlp"}
    options |= {"model.network.width": 100_000}
    monkeypatch.setattr(memory, "shared_memory", lambda: 2**30)
    validate(options)
    with pytest.raises(InputError, match="This run needs about"):
        validate(options | {"local": "scaffold"})


def test_a_run_from_before_random_items_were_redrawn_is_not_continued(options, tmp_path):
    folder = train(options, {"out": tmp_path / "a", "rounds": 1}).folder
    (file,) = folder.glob("checkpoints/*")
    before = [correction.name for correction in CORRECTIONS].index("random augmentation")
    torch.save(torch.load(file) | {"results_revision": before}, file)
    is_random = ".py:" in options["data.dataset"]
    with pytest.raises(InputError, match="random augmentation") if is_random else nullcontext():
        train({"out": folder, "resume": True, "rounds": 2})
