"""Tasks, users' losses and penalties, against plain loops and NumPy."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import DirichletPartition
from airfl_lightning.learning import FederatedModel, Recipe
from airfl_lightning.learning.tasks import Task

X = np.random.default_rng(0).normal(size=(70, 5))
CLASSES, FLAGS, VALUES = X[:, :3].argmax(1), (X[:, :3] > -0.1).astype(int), X.sum(1)


def network(width, *ending):
    def make():
        with seeded_torch(0):
            return nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, width), *ending)

    return make


def logistic(outputs, targets):
    outputs, targets = outputs.flatten(), targets.flatten()
    return (torch.log1p(outputs.exp()) - targets * outputs).mean()


@pytest.fixture
def compare(data_of, federate, average_plainly):
    """Check the weights and the test loss. Returns metrics, test outputs and test targets."""

    def run(make, targets, wanted, **recipe):
        data = data_of(X, targets)
        model, metrics = federate(make(), data, rounds=3, lr=0.5, **recipe)
        plain, shards = average_plainly(
            make, data, lambda node, x, y, _: wanted(node(x), y), rounds=3, lr=0.5
        )
        torch.testing.assert_close(model.replica(2).state_dict(), plain.state_dict())
        outputs = plain(shards.test_inputs).detach()
        assert metrics["loss"] == pytest.approx(wanted(outputs, shards.test_targets).item())
        return metrics, outputs.numpy().ravel(), targets[45:].ravel()

    return run


@pytest.mark.parametrize(
    ("width", "ending"),
    [(1, []), (1, [nn.Flatten(0)]), (1, [nn.Sigmoid(), nn.Flatten(0)]), (3, [])],
)
def test_binary_and_multi_label(width, ending, compare):
    has_sigmoid = len(ending) == 2
    metrics, outputs, targets = compare(
        network(width, *ending),
        FLAGS[:, :width],
        lambda o, t: logistic(o.logit() if has_sigmoid else o, t),
    )
    found = outputs > 0.5 * has_sigmoid
    assert 0 < found.mean() < 1
    assert metrics["accuracy"] == pytest.approx((found == targets).mean())
    assert metrics["f1"] == pytest.approx(2 * (found @ targets) / (found.sum() + targets.sum()))


class SigmoidInTesting(nn.Module):
    def forward(self, x):
        return x if self.training else x.sigmoid()


def test_a_sigmoid_in_testing_only_changes_no_figure(data_of, federate):
    plain, probable = (
        federate(network(3, *ending)(), data_of(X, FLAGS))[1]
        for ending in ([], [SigmoidInTesting()])
    )
    assert probable == pytest.approx(plain)


@pytest.mark.parametrize("scale", [0.3, 1e-4])
def test_scalar_regression(scale, compare):
    metrics, outputs, targets = compare(
        network(1, nn.Flatten(0)), scale * VALUES, lambda o, t: (o - t[:, 0]).square().mean() / 2
    )
    assert "accuracy" not in metrics
    assert metrics["mae"] == pytest.approx(np.abs(outputs - targets).mean())
    assert metrics["r2"] == pytest.approx(1 - np.mean((outputs - targets) ** 2) / targets.var())


def test_each_replica_has_its_own_metrics():
    targets = torch.from_numpy(X[:, :2])
    figures = Task("regression").metrics(
        torch.stack([targets, 0 * targets + targets.mean(0)]), targets.expand(2, -1, -1)
    )
    assert figures["r2"].tolist() == pytest.approx([1, 0], abs=1e-12)
    flags = torch.from_numpy(FLAGS)
    figures = Task("multilabel").metrics(
        torch.stack([flags, 1 - flags]).bool(), flags.expand(2, -1, -1)
    )
    assert figures["accuracy"].tolist() == figures["f1"].tolist() == [1, 0]


WEIGHTS = torch.tensor([1.0, 5.0, 2.0])


@pytest.mark.parametrize(
    ("width", "targets", "recipe", "wanted"),
    [
        *(
            (
                3,
                CLASSES,
                {"loss": f"torch.nn.{name}", "loss_args": {"weight": [1, 5, 2]}},
                nn.CrossEntropyLoss(WEIGHTS.double()),
            )
            for name in ("CrossEntropyLoss", "functional.cross_entropy")
        ),
        (
            3,
            FLAGS,
            {"loss": "torch.nn.BCEWithLogitsLoss", "loss_args": {"pos_weight": 3.0}},
            nn.BCEWithLogitsLoss(pos_weight=torch.tensor(3.0)),
        ),
        (
            3,
            CLASSES,
            {"loss": nn.CrossEntropyLoss(WEIGHTS)},
            nn.CrossEntropyLoss(WEIGHTS.double()),
        ),
        (
            3,
            CLASSES,
            {"loss": "torch.nn.functional.cross_entropy", "loss_args": {"label_smoothing": 0.2}},
            nn.CrossEntropyLoss(label_smoothing=0.2),
        ),
        (
            1,
            VALUES,
            {"loss": "torch.nn.HuberLoss", "loss_args": {"delta": 0.3, "reduction": "none"}},
            nn.HuberLoss(delta=0.3),
        ),
        (1, FLAGS[:, 0], {"loss": nn.BCEWithLogitsLoss}, logistic),
        (1, VALUES, {"loss": lambda o, t: t.sub_(o).abs()}, nn.L1Loss()),
    ],
)
def test_a_loss_of_ones_own(width, targets, recipe, wanted, compare):
    compare(network(width), targets, wanted, **recipe)


def lasso(weights, start, strength):
    return strength * weights["0.weight"].abs().sum()


@pytest.mark.parametrize("execution", ["batched", "loop"])
@pytest.mark.parametrize(("mu", "strength"), [(2.0, 0), (0, 0.1), (2.0, 0.1)])
@pytest.mark.slow
def test_fedprox_and_a_penalty_of_ones_own(
    mu, strength, execution, data_of, federate, average_plainly
):
    def objective(node, inputs, targets, start):
        distance = sum(
            (p - s).square().sum() for p, s in zip(node.parameters(), start, strict=True)
        )
        penalty = mu / 2 * distance + strength * node[0].weight.abs().sum()
        return functional.cross_entropy(node(inputs), targets) + penalty

    make = network(3)
    for data in (data_of(X, CLASSES), data_of(X, CLASSES, partition=DirichletPartition())):
        own = {"penalty": lasso, "penalty_args": {"strength": strength}} if strength else {}
        model, _ = federate(make(), data, local_steps=4, proximal=mu, execution=execution, **own)
        plain, _ = average_plainly(make, data, objective, local_steps=4)
        torch.testing.assert_close(model.replica(1).state_dict(), plain.state_dict())


@pytest.mark.parametrize(
    ("recipe", "cause"),
    [
        ({"proximal": 0.1}, "`proximal` would have no effect"),
        ({"proximal": -1, "local_steps": 2}, "`proximal` must be"),
        ({"loss_args": {"a": 1}}, "without `loss`"),
        ({"loss": "torch.nn.Absent"}, "has no Absent"),
        ({"loss": "torch.nn.MSELoss", "loss_args": {"a": 1}}, "TypeError"),
        ({"loss": nn.BCEWithLogitsLoss()}, "`loss` fails"),
        ({"loss": lambda o, t: 1.0}, "must return a floating-point tensor"),
        ({"loss": lambda o, t: o.detach().sum()}, "no gradient"),
        ({"loss": nn.Bilinear(3, 3, 1)}, "has parameters"),
        ({"penalty": lambda w, s: w["absent"]}, "`penalty` fails. KeyError"),
        ({"penalty": lambda w, s: s["0.bias"].sum()}, "no effect"),
    ],
)
def test_a_bad_objective_is_refused_before_the_run(recipe, cause, data_of):
    with pytest.raises(InputError, match=cause):
        FederatedModel(network(3)(), data_of(X, CLASSES), Recipe(**recipe))
