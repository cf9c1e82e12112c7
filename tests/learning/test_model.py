"""Every execution path against K separate modules in a plain loop."""

import copy

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.functional import cross_entropy

from airfl_lightning.aggregation import AirComp, ErrorFree
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.precision import float32_products
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import DirichletPartition, FederatedData
from airfl_lightning.learning import AirCompCallback, FederatedModel, Recipe, ReplicaTester
from airfl_lightning.learning.evaluation import drift, evaluate
from airfl_lightning.learning.gradients import clip_per_node_, take_local_steps
from airfl_lightning.learning.networks import NETWORKS
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.tasks import Task
from airfl_lightning.wireless import Radio

K = 4
CLASSES = Task("multiclass")


class Awkward(nn.Module):
    """Frozen, unused and tied parameters, and a buffer that is assigned anew."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(64, 6).requires_grad_(False)
        self.first, self.second, self.unused = nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.last = nn.Linear(6, 3)
        self.register_buffer("seen", torch.zeros(6))

    def forward(self, x):
        x = self.first(self.frozen(x.flatten(1))).tanh()
        if self.training:
            self.seen = self.seen + x.detach().mean(0)
        return self.last(self.second(x) + self.seen)


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(64, 3)

    def forward(self, x):
        return self.layer(x.flatten(1)).view(-1).view(len(x), 3)


class ViewingMaps(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.layer = nn.Conv2d(1, 2, 7), nn.Linear(8, 3)

    def forward(self, x):
        return self.layer(self.convolution(x).view(len(x), -1))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(8, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(x[:, 0])[0][:, -1]


def normalised(momentum):
    norm = nn.BatchNorm1d(5, momentum=momentum)
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 5, bias=False), norm, nn.Linear(5, 3))


CASES = {
    "linear": (lambda: NETWORKS["linear"]((1, 8, 8), 3), "batched"),
    "mlp": (lambda: NETWORKS["mlp"]((1, 8, 8), 3, width=7, depth=2), "batched"),
    "cnn": (lambda: NETWORKS["cnn"]((1, 8, 8), 3, channels=2), "grouped"),
    "viewing maps": (ViewingMaps, "batched"),
    "batchnorm": (lambda: normalised(0.1), "batched"),
    "cumulative batchnorm": (lambda: normalised(None), "loop"),
    "awkward": (Awkward, "batched"),
    "viewing": (Viewing, "vmap"),
    "lstm": (Recurrent, "loop"),
}


def make(name):
    with seeded_torch(0):
        return CASES[name][0]()


def fit(network, data, recipe, aggregator, rounds=3, accelerator="cpu"):
    model = FederatedModel(network, data, recipe)
    trainer = Trainer(
        max_epochs=rounds,
        accelerator=accelerator,
        devices=1,
        precision="64-true",
        callbacks=[AirCompCallback(aggregator), ReplicaTester()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, datamodule=data)
    return model, {name: float(value) for name, value in trainer.callback_metrics.items()}


def plain_loop(network, data, recipe, aggregator, rates):
    """Federated averaging with one module and one optimizer for each node."""
    shards = data.shards(range(K), dtype=torch.float64)
    nodes = [copy.deepcopy(network).double() for _ in range(K)]
    optimizers = [recipe.make_optimizer(node.parameters()) for node in nodes]
    for round, lr in enumerate(rates, 1):
        rows = []
        for k, node in enumerate(nodes):
            start = {name: p.detach().clone() for name, p in node.named_parameters()}
            for step in range(recipe.local_steps):
                batch = next(b for b in shards.batches(round, step) if k in b.nodes)
                node.zero_grad()
                row = batch.nodes.index(k)
                cross_entropy(node(batch.inputs[row]), batch.targets[row]).backward()
                torch.optim.SGD(node.parameters(), lr=lr).step()
            change = []
            for name, p in node.named_parameters():
                if p.grad is not None:
                    change.append((start[name] - p.data).flatten() / lr)
                    p.data.copy_(start[name])
            row = torch.cat(change)
            rows.append(row * min(1, (recipe.clip_norm or np.inf) / row.norm()))
        estimates = aggregator(torch.stack(rows), round, shards.sizes).estimates
        for node, optimizer, estimate in zip(nodes, optimizers, estimates, strict=True):
            used = [p for p in node.parameters() if p.grad is not None]
            for p, part in zip(used, estimate.split([p.numel() for p in used]), strict=True):
                p.grad = part.view_as(p)
            optimizer.param_groups[0]["lr"] = lr
            optimizer.step()
    return nodes, shards


def check_against_plain_loop(network, data, recipe, rates=(0.01,) * 3):
    model, metrics = fit(network, data, recipe, AirComp(), len(rates))
    nodes, shards = plain_loop(network, data, recipe, AirComp(), rates)
    for k, node in enumerate(nodes):
        torch.testing.assert_close(
            model.replica(k).state_dict(), node.state_dict(), rtol=1e-5, atol=1e-6
        )
    with torch.no_grad():
        outputs = [node.eval()(shards.test_inputs) for node in nodes]
        accuracies = [float((o.argmax(1) == shards.test_targets).double().mean()) for o in outputs]
        losses = [float(cross_entropy(o, shards.test_targets)) for o in outputs]
        flat = [torch.cat([p.flatten() for p in n.parameters() if p.requires_grad]) for n in nodes]
    assert metrics["accuracy"] == pytest.approx(np.mean(accuracies))
    assert metrics["accuracy_worst"] == pytest.approx(min(accuracies))
    assert metrics["accuracy_best"] == pytest.approx(max(accuracies))
    assert metrics["loss"] == pytest.approx(np.mean(losses))
    assert metrics["drift"] == pytest.approx(np.stack(flat).var(0).mean(), rel=1e-4)
    return model


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_any_network_takes_its_fastest_path_and_matches_the_plain_loop(name, tiny_npz):
    model = check_against_plain_loop(make(name), FederatedData(tiny_npz, num_nodes=K), Recipe())
    assert model.plan.execution == CASES[name][1]


@pytest.mark.parametrize("execution", ["vmap", "loop"])
@pytest.mark.parametrize("name", ["linear", "batchnorm", "awkward"])
def test_slower_paths_match_too(name, execution, tiny_npz):
    data = FederatedData(tiny_npz, num_nodes=K)
    model = check_against_plain_loop(make(name), data, Recipe(execution=execution))
    assert model.plan.execution == execution


@pytest.mark.parametrize(
    ("recipe", "rates"),
    [
        (Recipe(local_steps=3), [0.01] * 3),
        (Recipe(momentum=0.9, clip_norm=1.5), [0.01] * 3),
        (Recipe(optimizer="adam"), [0.01] * 3),
        (Recipe(0.1, schedule="step", schedule_rounds=2, local_steps=2), [0.1, 0.1, 0.01]),
        (Recipe(0.1, schedule="cosine", schedule_rounds=3), [0.1, 0.075, 0.025]),
        (Recipe(0.1, schedule="inverse", schedule_rounds=1), [0.1, 0.05, 0.1 / 3]),
    ],
)
def test_recipes_with_unequal_shards_and_mini_batches(recipe, rates, tiny_npz, monkeypatch):
    monkeypatch.setattr("airfl_lightning.learning.plan._MEBIBYTE", 2000)  # Several groups.
    data = FederatedData(tiny_npz, num_nodes=K, partition=DirichletPartition(0.5), batch_size=20)
    check_against_plain_loop(make("mlp"), data, recipe, rates)


def test_unequal_shards_give_the_gradient_of_the_pooled_data(tiny_npz):
    data = FederatedData(tiny_npz, num_nodes=K, partition=DirichletPartition(0.3))
    assert np.ptp(data.describe().shard_sizes) > 10
    model, metrics = fit(make("linear"), data, Recipe(lr=0.5), ErrorFree(), rounds=1)
    pooled, shards = make("linear").double(), data.shards(range(K), dtype=torch.float64)
    loss = cross_entropy(pooled(shards.inputs), shards.targets)
    loss.backward()
    torch.testing.assert_close(
        model.replica(2)[1].weight, pooled[1].weight - 0.5 * pooled[1].weight.grad
    )
    assert metrics["local_loss"] == pytest.approx(loss.item())
    assert metrics["drift"] == 0


@pytest.mark.parametrize("name", ["linear", "mlp", "cnn"])
@pytest.mark.parametrize("nodes", [1, 35])
def test_single_precision_testing_matches_the_plain_loop(name, nodes, tiny_npz, monkeypatch):
    monkeypatch.setattr("airfl_lightning.learning.evaluation._MIN_SAMPLES", 7)
    monkeypatch.setattr("airfl_lightning.learning.plan._MEBIBYTE", 4000)  # Several chunks.
    data, replicas = FederatedData(tiny_npz), Replicas(make(name), nodes)
    with torch.no_grad(), seeded_torch(0):
        for weight in replicas.stacked:
            weight.normal_()
    inputs, targets = (shards := data.shards(range(1))).test_inputs, shards.test_targets
    results = evaluate(replicas, inputs, targets, FederatedModel(make(name), data).plan, 0, CLASSES)
    for k in range(nodes):
        outputs = replicas.extract(k)(inputs).detach()
        loss = cross_entropy(outputs, targets).item()
        assert results["loss"][k].item() == pytest.approx(loss, rel=1e-5)
        assert results["accuracy"][k] == (outputs.argmax(1) == targets).sum().item() / 60


def test_dropout_masks_belong_to_the_node_and_round(tiny_npz):
    network = nn.Sequential(nn.Flatten(), nn.Dropout(0.5), nn.Linear(64, 3, bias=False))
    data = FederatedData(tiny_npz, num_nodes=K, batch_size=1)
    plan = FederatedModel(network, data).plan

    def masks(nodes, round):
        replicas = Replicas(network, len(nodes))
        gradients, _ = take_local_steps(
            replicas, data.shards(nodes), plan, CLASSES, seed=0, round=round
        )
        return gradients["2.weight"][:, 0] == 0

    before = torch.get_rng_state()
    first = masks(range(K), 1)
    assert len(first.unique(dim=0)) == K
    assert torch.equal(first[2:], masks(range(2, K), 1))
    assert not torch.equal(first, masks(range(K), 2))
    assert torch.equal(before, torch.get_rng_state())


def test_networks_that_do_not_fit_are_refused(tiny_npz):
    data = FederatedData(tiny_npz, num_nodes=K)
    with pytest.raises(InputError, match=r"fails on a batch of shape \[2, 1, 8, 8\]"):
        FederatedModel(nn.Linear(5, 3), data)
    with pytest.raises(InputError, match=r"the data needs \[2, 3\]"):
        FederatedModel(NETWORKS["linear"]((1, 8, 8), 2), data)
    with pytest.raises(InputError, match="`execution` vmap cannot"):
        FederatedModel(Recurrent(), data, Recipe(execution="vmap"))


@pytest.mark.parametrize("name", ["linear", "batchnorm", "cnn"])
def test_learning_makes_no_tensor_on_another_device(name, tiny_npz, one_device):
    data = FederatedData(tiny_npz, num_nodes=K, batch_size=5)
    plan = FederatedModel(make(name), data).plan
    replicas, shards = Replicas(make(name), K).to("meta"), data.shards(range(K), "meta")
    with one_device("meta"):
        gradients, losses = take_local_steps(
            replicas, shards, plan, CLASSES, seed=0, round=1, recipe=Recipe(local_steps=2)
        )
        clip_per_node_(gradients, 1.0)
        tested = evaluate(replicas, shards.test_inputs, shards.test_targets, plan, 0, CLASSES)
        results = [*gradients.values(), losses, *tested.values(), drift(replicas, NodeShard(K))]
    assert {result.device.type for result in results} == {"meta"}


@float32_products()
def test_a_gpu_learns_what_the_cpu_does(gpu, tiny_npz):
    devices = []

    class Watched(AirComp):
        def aggregate(self, gradients):
            result = super().aggregate(gradients)
            devices.append(result.estimates.device.type)
            return result

    radio = Radio(server_noise_dbw=-np.inf, node_noise_dbw=-np.inf)
    here, there = (
        fit(make("cnn"), FederatedData(tiny_npz, num_nodes=K), Recipe(), Watched(radio), 1, where)
        for where in ("cpu", "gpu")
    )
    assert devices == ["cpu", "cuda"]
    torch.testing.assert_close(there[0].replica(1).state_dict(), here[0].replica(1).state_dict())
