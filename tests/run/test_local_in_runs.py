"""Local rules and augmentation in whole runs: resuming, ranks, costs and refusals."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.run import load_replica, memory, train, validate
from airfl_lightning.run.corrections import CORRECTIONS

pytestmark = pytest.mark.slow
DOUBLE = {"trainer.precision": "64-true"}
LATE = {
    **{"sampler": "uniform", "sampler.size": 3, "radio.bandwidth_hz": 1e9},
    **{"compute.cycles_per_sample": 2e3, "compute.hertz": [1e6, 4e5, 1e6, 4e5, 2e5]},
    **{"compute.deadline_s": 0.17, "compute.staleness": 0.5},
}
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


def test_a_sampled_run_with_late_nodes_resumes_bit_for_bit(options, tmp_path):
    options |= LATE | {"rounds": 6}
    whole = train(options, {"out": tmp_path / "whole"})
    assert whole.metrics.staleness.max() > 0
    parts = train(options, {"out": tmp_path / "parts", "rounds": 3}).folder
    train({"out": parts, "resume": True, "rounds": 6})
    assert (parts / "metrics.csv").read_text() == (whole.folder / "metrics.csv").read_text()


def test_scaffold_reaches_the_optimum_with_sampled_and_late_nodes(tmp_path):
    rng = np.random.default_rng(1)
    inputs = [rng.normal(size=(n, 2)) * rng.uniform(0.7, 1.4, 2) for n in (10, 20, 30, 15, 25)]
    users = {k: (x, x @ rng.normal(size=(2, 1))) for k, x in enumerate(inputs)}
    optimum = np.linalg.lstsq(*map(np.concatenate, zip(*users.values(), strict=True)))[0]
    options = {"data.dataset": {"train": users, "test": users[0]}, "data.num_nodes": 5}
    options |= {"data.standardise": False, "model.local_steps": 4, "model.lr": 0.05}
    options |= LATE | {"radio.bandwidth_hz": None}
    result = train(
        options, DOUBLE, aggregator="ErrorFree", local="scaffold", rounds=100, out=tmp_path / "a"
    )
    assert result.metrics.staleness.max() > 0
    (found,) = load_replica(result.folder).parameters()
    np.testing.assert_allclose(found.detach().T, optimum, atol=1e-4)


def test_a_sampled_round_pays_for_both_vectors_in_both_directions(tiny_npz, tmp_path):
    options = {"data.dataset": tiny_npz, "sampler": "uniform", "sampler.size": 3, "rounds": 2}
    plain, both = (train(options, local=n, out=tmp_path / n).metrics for n in ("sgd", "scaffold"))
    for cost in ("uplink_channel_uses", "downlink_channel_uses"):
        assert both[cost][2] == 2 * plain[cost][2] > 0
    assert both.shared_mse[2] > 0


def test_ranks_match_one_process(options, tmp_path):
    options |= LATE if options["local"] == "scaffold" else {}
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


def test_a_rule_with_state_in_its_module_is_stopped(airfl, tiny, tmp_path):
    (tmp_path / "counting.py").write_text(
        "from airfl_lightning.learning import Local\n"
        "CALLS = []\n"
        "class Counting(Local):\n"
        "    def direction(self, gradients, context):\n"
        "        CALLS.append(1)\n"
        "        return gradients / len(CALLS)\n"
    )
    status, _, error = airfl(*tiny, "--local", "counting.py:Counting")
    assert status == 1
    assert "local rule keeps on a class or in a module: CALLS" in error


def test_the_memory_check_counts_what_nodes_keep(tiny_npz, monkeypatch):
    options = {"data.dataset": tiny_npz, "data.num_nodes": 5, "model.network": "mlp"}
    options |= {"model.network.width": 100_000}
    monkeypatch.setattr(memory, "shared_memory", lambda: 2**30)
    validate(options)
    with pytest.raises(InputError, match="This run needs about"):
        validate(options | {"local": "scaffold"})


def test_under_a_sampler_it_counts_every_node_that_the_run_can_reach(monkeypatch, tmp_path):
    options = {"data.dataset": "mnist-sample", "data.num_nodes": 6000, "local": "scaffold"}
    options |= {"sampler": "uniform", "sampler.size": 2, "aggregator": "ErrorFree"}
    monkeypatch.setattr(memory, "shared_memory", lambda: 2**27)  # All controls take 188 MB.
    train(options, rounds=2, out=tmp_path / "short")
    with pytest.raises(InputError, match="largest part is the stages' state"):
        train(options, rounds=3000, out=tmp_path / "long")


def test_a_run_from_before_random_items_were_redrawn_is_not_continued(options, tmp_path):
    folder = train(options, {"out": tmp_path / "a", "rounds": 1}).folder
    (file,) = folder.glob("checkpoints/*")
    before = [correction.name for correction in CORRECTIONS].index("random augmentation")
    torch.save(torch.load(file) | {"results_revision": before}, file)
    is_random = ".py:" in options["data.dataset"]
    with pytest.raises(InputError, match="random augmentation") if is_random else nullcontext():
        train({"out": folder, "resume": True, "rounds": 2})
