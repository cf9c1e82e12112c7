"""The error of averaging LoRA's factors, against the products themselves."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

from airfl_lightning.learning.lora import squared_norms
from airfl_lightning.options import resolve
from airfl_lightning.run import load_replica, train
from airfl_lightning.run.experiment import assemble


@pytest.mark.parametrize(("nodes", "width"), [(3, 40), (30, 5)], ids=["gram", "product"])
def test_the_norms_are_those_of_the_products(nodes, width):
    torch.manual_seed(0)
    shares = torch.rand(nodes, dtype=torch.float64).softmax(0)
    old_b, b = torch.randn(2, nodes, width, 2, dtype=torch.float64)
    old_a, a = torch.randn(2, nodes, 2, width + 1, dtype=torch.float64)

    def mean(rows):
        return sum(share * row for share, row in zip(shares, rows, strict=True))

    error, change = mean(b @ a) - mean(b) @ mean(a), mean(b) @ mean(a) - mean(old_b) @ mean(old_a)
    expected = [matrix.square().sum().item() for matrix in (error, change)]
    assert squared_norms(shares, old_b, b, old_a, a) == pytest.approx(expected, rel=1e-10)
    agreed = a[:1].expand_as(a)
    assert squared_norms(shares, old_b, b, agreed, agreed)[0] == 0


def own_network():
    peft = pytest.importorskip("peft")
    torch.manual_seed(0)
    layers = nn.Embedding(6, 4), nn.Unflatten(1, (1, 5)), nn.Conv2d(1, 3, 3), nn.Flatten()
    config = peft.LoraConfig(r=2, lora_alpha=6, target_modules=["0", "2", "4"])
    return peft.get_peft_model(nn.Sequential(*layers, nn.Linear(18, 3)), config)


def deltas(network):
    layers = [layer for layer in network.modules() if hasattr(layer, "get_delta_weight")]
    return torch.cat([layer.get_delta_weight("default").detach().flatten() for layer in layers])


def averaged(networks, shares):
    mean = copy.deepcopy(networks[0])
    for target, *rows in zip(*(n.parameters() for n in (mean, *networks)), strict=True):
        target.data = sum(share * row.data for share, row in zip(shares, rows, strict=True))
    return mean


@pytest.fixture
def own_run():
    draws = torch.Generator().manual_seed(0)
    pair = torch.randint(6, (23, 5), generator=draws), torch.arange(23) % 3
    data = {"dataset": {"train": pair, "test": pair}, "num_nodes": 4, "input_kind": "ids"}
    return {f"data.{name}": value for name, value in data.items()} | {
        "model.network": own_network(),
        "model.local_steps": 2,
        "model.lr": 0.02,
    }


@pytest.mark.slow
@pytest.mark.parametrize("aggregator", ["ErrorFree", "AirComp"])
def test_a_users_network_logs_the_error_of_its_local_models(own_run, tmp_path, aggregator):
    options = own_run | {"aggregator": aggregator, "out": tmp_path / "a"}
    train(options, {"rounds": 2}, quiet=True)
    before = [load_replica(tmp_path / "a", k, own_network()) for k in range(4)]
    logged = train(options, {"rounds": 3, "resume": True}, quiet=True).metrics.loc[3]

    shards, after = assemble(resolve(options)).data.shards(range(4)), copy.deepcopy(before)
    sizes = shards.sizes.tolist()
    for node, x, y in zip(
        after, shards.inputs.split(sizes), shards.targets.split(sizes), strict=True
    ):
        optimizer = torch.optim.SGD([p for p in node.parameters() if p.requires_grad], 0.02)
        for _ in range(2):
            optimizer.zero_grad()
            functional.cross_entropy(node(x), y).backward()
            optimizer.step()
    shares = [size / 23 for size in sizes]
    products = sum(share * deltas(node) for share, node in zip(shares, after, strict=True))
    old, new = (deltas(averaged(nodes, shares)) for nodes in (before, after))
    error = (products - new).norm().item()
    assert logged.lora_error == pytest.approx(error, rel=1e-3)
    assert logged.lora_relative_error == pytest.approx(error / (new - old).norm().item(), rel=1e-3)


@pytest.mark.slow
def test_a_cohort_of_one_averages_nothing(own_run, tmp_path):
    options = own_run | {"sampler": "uniform", "rounds": 3}
    one, two = (
        train(options, {"sampler.size": size, "out": tmp_path / str(size)}, quiet=True).metrics
        for size in (1, 2)
    )
    assert one.lora_error[3] == 0 < two.lora_error[3]


@pytest.mark.slow
def test_freezing_a_factor_removes_the_error(runs, tmp_path):
    options = runs["language_model"] | {"model.network.lora_rank": 2, "aggregator": "AirComp"}
    both = train(options, {"out": tmp_path / "a"}, quiet=True).metrics
    options["model.network.freeze_lora_a"] = True
    one = train(options, {"out": tmp_path / "b"}, quiet=True).metrics
    assert both.lora_error[3] > 0
    assert one.lora_error[1:].tolist() == [0, 0, 0]
    assert one.loss[3] != one.loss[0]
