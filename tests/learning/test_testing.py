"""The shortcuts of testing: equal replicas, and samples."""

import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torchmetrics.functional.classification import multiclass_accuracy

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.learning.evaluation import choose_test_samples, evaluate
from airfl_lightning.learning.plan import ExecutionPlan
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.tasks import Task
from airfl_lightning.run import train

INPUTS = torch.randn(30, 4, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(30) % 4 % 3


def replicas_of(count):
    with seeded_torch(0):
        return Replicas(nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3)), count)


def check(replicas, execution, chosen=None):
    found = evaluate(
        replicas, INPUTS, LABELS, ExecutionPlan(execution, 64), 0, Task("multiclass"), chosen
    )
    for k in range(replicas.count):
        rows = slice(None) if chosen is None else chosen[k]
        outputs, labels = replicas.extract(k)(INPUTS[rows]).detach(), LABELS[rows]
        assert found["loss"][k].item() == pytest.approx(cross_entropy(outputs, labels).item())
        accuracy = multiclass_accuracy(outputs, labels, 3, average="micro")
        assert found["accuracy"][k].item() == pytest.approx(accuracy.item())


@pytest.mark.parametrize("differing", [None, "1.bias", "0.running_mean"])
def test_equal_replicas_are_tested_once(differing):
    replicas, calls = replicas_of(4), []
    replicas.template.register_forward_hook(lambda *_: calls.append(1))
    if differing:
        (replicas.weights | replicas.statistics)[differing].data[3, -1] += 1
    check(replicas, "loop")
    assert len(calls) == (4 if differing else 1) + 4  # The check itself runs each replica.


def test_a_tie_goes_to_the_first_class():
    replicas = replicas_of(2)
    for weight in replicas.stacked:
        weight.data.zero_()
    check(replicas, "batched")


@pytest.mark.parametrize("execution", ["batched", "loop"])
def test_each_replica_is_scored_on_its_own_samples(execution):
    check(replicas_of(5), execution, choose_test_samples(30, 8, range(5), 0, 1))


def test_samples_are_disjoint_uniform_and_the_same_on_any_rank():
    draws = torch.stack([choose_test_samples(10, 4, range(5), 0, r) for r in range(1000)])
    assert len(draws[0, :2].unique()) == 8
    assert (draws[0].flatten().bincount() == 2).all()
    assert torch.equal(draws[7, 3:], choose_test_samples(10, 4, range(3, 5), 0, 7))
    assert (draws[:, 2].flatten().bincount() - 400).abs().max() < 60


@pytest.mark.slow
def test_a_sampled_run_learns_the_same_ends_in_full_and_extends_exactly(tiny_npz, tmp_path):
    def run(name, **options):
        base = {"data.dataset": tiny_npz, "data.num_nodes": 4, "rounds": 3}
        return train(base, out=tmp_path / name, quiet=True, **options).metrics

    full, sampled = run("full"), run("sampled", test_samples=7)
    assert sampled.test_samples.tolist() == [7, 7, 7, 60]
    assert sampled.accuracy_worst.isna().tolist() == [True, True, True, False]
    pd.testing.assert_series_equal(sampled.iloc[-1].drop("test_samples"), full.iloc[-1])
    assert (sampled.loss != full.loss)[:-1].all()
    run("extended", test_samples=7, rounds=2)
    pd.testing.assert_frame_equal(run("extended", test_samples=7, resume=True), sampled)
    pd.testing.assert_frame_equal(run("all", test_samples=99).drop(columns="test_samples"), full)
    with pytest.raises(InputError, match="--test_samples"):
        run("none", test_samples=0)
