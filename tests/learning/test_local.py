"""Local rules, epochs, weight decay and local momentum, against plain loops and closed forms."""

import copy
import math

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from airfl_lightning.aggregation import AirComp, Digital, ErrorFree, Scheme
from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.data import DirichletPartition, FederatedData
from airfl_lightning.learning import AirCompCallback, FederatedModel, Local, Recipe, Scaffold
from airfl_lightning.learning.networks import NETWORKS
from airfl_lightning.wireless import Radio

RNG = np.random.default_rng(0)
INPUTS, LABELS = RNG.normal(size=(60, 4)), RNG.integers(3, size=60)


def unequal(**options):
    splits = (INPUTS[:45], LABELS[:45]), (INPUTS[45:], LABELS[45:])
    return FederatedData(splits, num_nodes=4, partition=DirichletPartition(1.0), **options)


def perceptron():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))


def fit(network, data, local=None, rounds=3, callbacks=None, **recipe):
    model = FederatedModel(network, data, Recipe(**{"lr": 0.1} | recipe), local=local)
    Trainer(
        max_epochs=rounds,
        accelerator="cpu",
        precision="64-true",
        callbacks=[AirCompCallback(ErrorFree())] if callbacks is None else callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model, datamodule=data)
    return parameters_to_vector(model.replica(0).parameters()).detach()


def batches_of(data, node, round, epochs=None, steps=99):
    shards = data.shards(range(node, node + 1), dtype=torch.float64)
    found = (batch for step in range(steps) for batch in shards.batches(round, step, epochs))
    return [(batch.inputs[0], batch.targets[0]) for batch in found]


def plain_loop(data, scaffold=False, epochs=None, steps=99, lr=0.1, **sgd):
    """Three rounds with torch's SGD. SCAFFOLD is as in its paper, which sends changes."""
    server, sizes = perceptron().double(), data.describe().shard_sizes
    x = parameters_to_vector(server.parameters()).detach()
    c, controls = 0 * x, [0 * x for _ in sizes]
    for round in (1, 2, 3):
        dx, dc = 0, 0
        for k, share in enumerate(sizes / sizes.sum()):
            node, batches = copy.deepcopy(server), batches_of(data, k, round, epochs, steps)
            vector_to_parameters(x.clone(), node.parameters())
            optimizer = torch.optim.SGD(node.parameters(), lr=lr, **sgd)
            for inputs, targets in batches:
                optimizer.zero_grad()
                correction = (c - controls[k]) @ parameters_to_vector(node.parameters())
                (nn.functional.cross_entropy(node(inputs), targets) + correction).backward()
                optimizer.step()
            y = parameters_to_vector(node.parameters()).detach()
            change = ((x - y) / (len(batches) * lr) - c) * scaffold
            controls[k], dx, dc = controls[k] + change, dx + share * (y - x), dc + share * change
        x, c = x + dx, c + dc
    return x


def test_an_epoch_takes_every_sample_once_in_a_fresh_order():
    data = unequal(batch_size=4)
    for node, size in enumerate(data.describe().shard_sizes):
        own = data.shards(range(node, node + 1), dtype=torch.float64).inputs[:, 0].tolist()
        batches = batches_of(data, node, 1, epochs=2) + batches_of(data, node, 2, epochs=1)
        lengths = [4] * (size // 4) + [size % 4] * bool(size % 4)
        assert [len(targets) for _, targets in batches] == 3 * lengths
        passes = torch.cat([inputs[:, 0] for inputs, _ in batches]).view(3, -1).tolist()
        assert all(sorted(one) == sorted(own) for one in passes)
        assert size < 8 or len(set(map(tuple, passes))) == 3


@pytest.mark.parametrize("execution", ["batched", "loop"])
def test_epochs_decay_and_momentum_are_those_of_torchs_sgd(execution):
    data = unequal(batch_size=4)
    assert len(set(data.shards(range(4)).steps(2))) > 1
    recipe = {"local_epochs": 2, "weight_decay": 0.2, "execution": execution}
    for momentum in (0, 0.7):
        found = fit(perceptron(), data, local_momentum=momentum, **recipe)
        wanted = plain_loop(data, epochs=2, weight_decay=0.2, momentum=momentum)
        torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(("epochs", "steps"), [(None, 3), (2, 99)])
def test_scaffold_is_the_papers(epochs, steps):
    data = unequal(batch_size=4)
    length = {"local_epochs": epochs} if epochs else {"local_steps": steps}
    found = fit(perceptron(), data, Scaffold(), weight_decay=0.1, **length)
    torch.testing.assert_close(found, plain_loop(data, True, epochs, steps, weight_decay=0.1))
    assert (found - plain_loop(data, False, epochs, steps, weight_decay=0.1)).norm() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("momentum", [0, 0.5])
def test_scaffold_reaches_the_optimum_that_averaging_misses(momentum):
    rng = np.random.default_rng(1)
    inputs = [rng.normal(size=(n, 3)) * rng.uniform(0.5, 2, 3) for n in (10, 20, 30, 15)]
    users = {k: (x, x @ rng.normal(size=(3, 1))) for k, x in enumerate(inputs)}
    stacked = [np.concatenate(arrays) for arrays in zip(*users.values(), strict=True)]
    optimum = np.linalg.lstsq(*stacked)[0].ravel()
    data = FederatedData({"train": users, "test": users[0]}, num_nodes=4, standardise=False)
    recipe = {"local_steps": 8, "local_momentum": momentum, "rounds": 60}
    recipe["lr"] = 0.06 * (1 - momentum)
    distances = [
        np.linalg.norm(fit(NETWORKS["linear"]((3,), 1), data, rule, **recipe).numpy() - optimum)
        for rule in (None, Scaffold())
    ]
    assert distances[0] > 0.02
    assert distances[1] < 1e-6


@pytest.mark.parametrize("scheme", [AirComp, Digital, lambda: Scheme(downlink="analog")])
def test_the_second_vector_is_charged_in_both_directions(scheme):
    values = torch.randn(2, 5, 64, generator=torch.Generator().manual_seed(0))
    one, two = scheme()(values[0], 1), scheme()(values[0], 1, second=values[0])
    for cost in ("uplink_channel_uses", "downlink_channel_uses", "uplink_energy"):
        assert two.metrics[cost] == pytest.approx(2 * one.metrics[cost], rel=1e-4)
    assert two.metrics["downlink_energy"] == pytest.approx(2 * one.metrics["downlink_energy"], 0.3)
    assert two.metrics["mse_uplink"] == pytest.approx(one.metrics["mse_uplink"])
    assert not torch.equal(two.second, two.estimates)
    error = (two.second - values[0].mean(dim=0)).square().mean()
    assert two.metrics["shared_mse"] == pytest.approx(float(error), rel=1e-4)
    assert error > 0


def test_no_codec_or_server_touches_the_second_vector():
    values = torch.randn(2, 5, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    quiet = Radio(server_noise_dbw=-math.inf, node_noise_dbw=-math.inf)
    scheme = Scheme("sign", "analog", "adam", "analog", radio=quiet)
    result = scheme(values[0], 1, [1, 2, 3, 4, 10], second=values[1])
    mean = values.new_tensor([1, 2, 3, 4, 10]) @ values[1] / 20
    torch.testing.assert_close(result.second, mean.expand(5, -1))


def rule(direction, **members):
    return type("Mine", (Local,), {"direction": direction, **members})()


@pytest.mark.parametrize(
    ("local", "message"),
    [
        (rule(lambda self, g, c: g[0]), r"tensor of shape \[4, 43\] as the result"),
        (rule(lambda self, g, c: setattr(self, "last", g) or g), "its attribute 'last'"),
        (rule(lambda self, g, c: c.node_state.setdefault("x", g)), "name its vectors in `keeps`"),
        (rule(lambda self, g, c: c.update.add_(g)), "only node_state may be changed"),
        (rule(lambda self, g, c: g, keeps="mean"), "tuple of names"),
        (rule(lambda self, g, c: g, shares="mean"), "not in its `keeps`"),
    ],
)
def test_a_faulty_rule_is_named(local, message):
    with pytest.raises(AirflError, match=f"`local` Mine.*{message}"):
        fit(perceptron(), unequal(), local, rounds=1)


def test_what_would_have_no_effect_or_fail_later_is_refused():
    with pytest.raises(InputError, match="needs an AirCompCallback"):
        fit(perceptron(), unequal(), Scaffold(), rounds=1, callbacks=[])
    with pytest.raises(InputError, match="give only one"):
        Recipe(local_steps=2, local_epochs=2)
    with pytest.raises(InputError, match="`local_momentum` would have no effect"):
        Recipe(local_momentum=0.5)
    with pytest.raises(InputError, match=r"`proximal` would have no effect.*`local_epochs`"):
        FederatedModel(perceptron(), unequal(), Recipe(local_epochs=1, proximal=0.1))
    normed = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3))
    data = unequal(batch_size=int(unequal().describe().shard_sizes.max()) - 1)
    with pytest.raises(InputError, match="the last batch of node"):
        FederatedModel(normed, data, Recipe(local_epochs=1))
