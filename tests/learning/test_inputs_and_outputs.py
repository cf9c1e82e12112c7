"""Tuples and dicts of inputs, any dtypes, hooks and any outputs, against plain PyTorch."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LearningRateMonitor
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset, default_collate

from airfl_lightning.aggregation import ErrorFree
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import DirichletPartition, FederatedData
from airfl_lightning.learning import AirCompCallback, FederatedModel, Recipe, ReplicaTester
from airfl_lightning.learning.gradients import take_local_steps
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.run import load_replica, train

pytestmark = pytest.mark.slow
with seeded_torch(0):
    X, OTHER, IDS = torch.randn(24, 4), torch.randn(24, 4), torch.randint(0, 7, (24, 5))
    NEXT, MAPS = torch.randint(0, 7, (24, 5)), torch.randn(24, 2, 3, 5)
LABELS, LENGTHS = torch.arange(24) % 3, 1 + torch.arange(24) % 5
MASK = torch.arange(5) < LENGTHS[:, None]


def module(forward, **layers):
    """A maker of seeded networks with this `forward`."""

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.table, self.last = nn.Linear(4, 4), nn.Embedding(7, 4), nn.Linear(4, 3)
            for name, make in layers.items():
                setattr(self, name, make())

        def plain(self, x):
            return self.last(self.first(x).tanh())

        def pooled(self, ids, mask=None):
            mask = torch.ones_like(ids) if mask is None else mask
            return self.plain((self.table(ids) * mask[..., None]).sum(1) / mask.sum(1)[:, None])

    def make():
        with seeded_torch(1):
            return type("Network", (Network,), {"forward": forward})()

    return make


def fit(network, data, rounds=2, callbacks=(), logger=False, precision="32-true", **recipe):
    model = FederatedModel(network, data, Recipe(**{"lr": 0.5} | recipe))
    trainer = Trainer(
        max_epochs=rounds,
        accelerator="cpu",
        precision=precision,
        callbacks=[AirCompCallback(ErrorFree()), ReplicaTester(), *callbacks],
        logger=logger,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, datamodule=data)
    return model, {name: float(value) for name, value in trainer.callback_metrics.items()}


def both_splits(items, **options):
    return FederatedData({"train": items, "test": items}, **{"num_nodes": 3} | options)


def check(make, items, objective, options=None, tolerance=1e-5, **recipe):
    """Two rounds equal two steps on the pooled samples. Returns the model, figures and network."""
    data = both_splits(items, **{"standardise": False} | (options or {}))
    model, metrics = fit(make(), data, **recipe)
    plain = make()
    for _ in range(2):
        plain.zero_grad()
        objective(plain).backward()
        torch.optim.SGD(plain.parameters(), lr=0.5).step()
    torch.testing.assert_close(
        model.replica(0).state_dict(), plain.state_dict(), atol=tolerance, rtol=tolerance
    )
    assert metrics["loss"] == pytest.approx(objective(plain.eval()).item(), abs=tolerance)
    return model, metrics, plain


def dicts(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def pairs(inputs):
    return list(zip(inputs, LABELS, strict=True))


def tuples(*columns):
    return pairs(zip(*columns, strict=True))


TOKENS = dicts(input_ids=IDS, attention_mask=MASK.long(), labels=LABELS, text="a" * 24, row=LENGTHS)
SEVERAL = {
    "a mask by name": (
        lambda net, input_ids, attention_mask=None: net.pooled(input_ids, attention_mask),
        TOKENS,
        (IDS, MASK),
    ),
    "the ids under another name": (
        lambda net, x, attention_mask=None: net.pooled(x, attention_mask),
        TOKENS,
        (IDS, MASK),
    ),
    "a wrapper": (
        lambda net, ids, **rest: net.pooled(ids, rest.get("attention_mask", MASK[:1] | True)),
        TOKENS,
        None,
    ),
    "the dict whole": (
        lambda net, batch: net.pooled(batch["input_ids"], batch["attention_mask"]),
        TOKENS,
        ({"input_ids": IDS, "attention_mask": MASK},),
    ),
    "a dict in a pair": (
        lambda net, mask, ids: net.pooled(ids, mask),
        pairs(dicts(ids=IDS, mask=MASK)),
        (MASK, IDS),
    ),
    "no usual key": (
        lambda net, right, left: net.plain(left - 2 * right),
        dicts(left=X, right=OTHER, label=LABELS),
        (OTHER, X),
    ),
    "twins": (
        lambda net, p, scale=2: net.plain(p[0] - scale * p[1]),
        tuples(X, OTHER),
        [(X, OTHER)],
    ),
    "twins stacked": (
        lambda net, x: net.plain(x[:, 0] - x[:, 1]),
        tuples(X, OTHER),
        [torch.stack([X, OTHER], 1)],
    ),
    "spread": (lambda net, ids, mask=None: net.pooled(ids, mask), tuples(IDS, MASK), (IDS, MASK)),
    "nested, with lengths": (
        lambda net, x, p: net.plain(x) + net.pooled(p["ids"], torch.arange(5) < p["n"][:, None]),
        tuples(X, dicts(ids=IDS, n=LENGTHS)),
        (X, {"ids": IDS, "n": LENGTHS}),
    ),
    "writing to a part": (
        lambda net, a, b: net.plain(a * b.mul_(2)),
        tuples(X, OTHER),
        (X, OTHER),
    ),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_an_input_of_several_parts(name):
    forward, items, arguments = SEVERAL[name]

    def objective(net):
        if arguments is None:
            return functional.cross_entropy(net(IDS, attention_mask=MASK), LABELS)
        copies = [a.clone() if isinstance(a, torch.Tensor) else a for a in arguments]
        return functional.cross_entropy(net(*copies), LABELS)

    check(module(forward), items, objective)


def test_longer_items_need_their_label_named():
    items, make = TensorDataset(IDS, MASK, LABELS), module(SEVERAL["spread"][0])
    with pytest.raises(InputError, match="which is the target with `label`"):
        both_splits(items).describe()
    check(make, items, lambda net: functional.cross_entropy(net(IDS, MASK), LABELS), {"label": 3})


@pytest.mark.parametrize("by_user", [False, True])
def test_parts_stay_with_their_samples_through_splits_and_batches(by_user):
    items = dicts(x=torch.arange(24.0)[:, None], mask=torch.arange(24), y=LABELS)
    given = {"a": items[:9], "b": items[9:]} if by_user else items
    data = FederatedData(given, num_nodes=2, batch_size=3, validation=0.3)
    make = module(lambda net, x, mask=None: net.plain(x.expand(-1, 4)))
    FederatedModel(make(), data)
    shards = data.shards(range(2))
    (batch,) = shards.batches(1, 0)
    for inputs, targets in [
        (batch.inputs, batch.targets),
        (shards.test_inputs, shards.test_targets),
    ]:
        assert torch.equal(inputs["x"][..., 0].long(), inputs["mask"])
        assert torch.equal(inputs["mask"] % 3, targets)


def test_keys_that_the_network_does_not_ask_for_change_nothing():
    extra = dicts(x=X, y=LABELS, mask=MASK, boxes=[[0] * k for k in range(24)], note=[None] * 24)
    first, second = both_splits(extra), both_splits(pairs(X))
    FederatedModel(nn.Linear(4, 3), first)
    assert first.describe().fingerprint == second.describe().fingerprint
    assert torch.equal(first.shards(range(3)).inputs, second.shards(range(3)).inputs)


@pytest.mark.parametrize(
    ("forward", "items", "cause"),
    [
        (SEVERAL["spread"][0], TOKENS, "hold 'attention_mask', but `network` has no argument"),
        (SEVERAL["a mask by name"][0], [*TOKENS, {"input_ids": IDS[0], "labels": 1}], "every item"),
        (SEVERAL["spread"][0], [*tuples(IDS, MASK), ((IDS[0] + 7, MASK[0]), 1)], "the data's ids"),
        (SEVERAL["spread"][0], [*tuples(IDS, MASK), (IDS[0], 1)], "other parts than item 0"),
        (lambda net, x: net.plain(x), SEVERAL["no usual key"][1], "`features` chooses"),
    ],
)
def test_parts_that_cannot_be_given_are_refused(forward, items, cause):
    with pytest.raises(InputError, match=cause):
        FederatedModel(module(forward)(), both_splits(items))


def test_random_nestings_of_parts_arrive_as_a_data_loader_gives_them():
    def nesting(choose, depth):
        if depth == 0 or (depth < 2 and choose([True, False])):
            return list(choose([X, IDS, MASK, LENGTHS, MAPS]))
        columns = [nesting(choose, depth - 1) for _ in range(choose([2, 3]))]
        as_dicts = dicts(**dict(zip("abc", columns, strict=False)))
        return choose([list(zip(*columns, strict=True)), as_dicts])

    for seed in range(20):
        inputs = nesting(random.Random(seed).choice, 2)
        data = both_splits(pairs(inputs))
        data.correct({"parts": data.parts})
        torch.testing.assert_close(data.shards(range(3)).test_inputs, default_collate(inputs))


def adapted(net, x):
    return net.last(net.first(x.float()).to(net.last.weight.dtype))


@pytest.mark.parametrize("execution", ["auto", "loop"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_any_floating_dtypes(is_mixed, dtype, execution):
    def make():
        network = module(adapted if is_mixed else lambda net, x: net.plain(x))()
        (network.last if is_mixed else network).to(dtype)
        return network

    def objective(net):
        return functional.cross_entropy(net(X if is_mixed else X.to(dtype)).double(), LABELS)

    tolerance = max(1e-5, 2 * torch.finfo(dtype).eps)
    model, _, _ = check(make, pairs(X), objective, tolerance=tolerance, execution=execution)
    assert (model.replica(0).last.weight - make().last.weight).abs().max() > 0.03


def test_a_network_that_cannot_be_made_double_is_refused_before_round_one():
    with pytest.raises(InputError, match="fails on a batch"):
        fit(module(adapted)(), both_splits(pairs(X)), precision="64-true")


def half_network():
    return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 3)).bfloat16()


def test_a_bfloat16_run_resumes_exactly(tmp_path):
    def run(name, rounds, **more):
        options = {"data.dataset": pairs(X), "data.num_nodes": 3, "model.network": half_network}
        options |= {"model.momentum": 0.5, "model.local_steps": 2, "resync_every": 2}
        return train(options, out=tmp_path / name, rounds=rounds, quiet=True, **more).metrics

    run("parts", 2)
    assert run("parts", 4, resume=True).loss.tolist() == run("whole", 4).loss.tolist()
    assert load_replica(tmp_path / "whole", network=half_network)[0].weight.dtype == torch.bfloat16


def test_a_perfect_network_under_autocast_is_perfect():
    def forward(net, x):
        with torch.autocast("cpu", torch.bfloat16):
            return net.wide(x)

    network = module(forward, wide=partial(nn.Linear, 600, 600, bias=False))()
    network.wide.weight.data = 20 * torch.eye(600)
    data = both_splits((torch.eye(600), torch.arange(600)), standardise=False)
    assert fit(network, data, rounds=1)[1]["accuracy"] == 1


def tensor_hook(net, x):
    hidden = net.first(x).tanh()
    if hidden.requires_grad:
        hidden.register_hook(lambda gradient: -gradient)
    return net.last(hidden)


def hooked(add):
    def make():
        network = module(lambda net, x: net.plain(x))()
        add(network.last)
        return network

    return make


def reverse_output(layer, inputs, output):
    if output.requires_grad:
        output.register_hook(torch.neg)


HOOKED = {
    "tensor": module(tensor_hook),
    "backward": hooked(lambda m: m.register_full_backward_hook(lambda m, i, o: (-i[0],))),
    "before backward": hooked(lambda m: m.register_full_backward_pre_hook(lambda m, o: (-o[0],))),
    "forward": hooked(lambda m: m.register_forward_hook(lambda m, i, o: 2 * o)),
    "from a forward hook": hooked(lambda m: m.register_forward_hook(reverse_output)),
    "parameter": hooked(lambda m: m.weight.register_hook(lambda g: g * torch.eye(3, 4))),
}


@pytest.mark.parametrize("name", HOOKED)
def test_hooks_act_as_in_plain_pytorch(name):
    check(HOOKED[name], pairs(X), lambda net: functional.cross_entropy(net(X), LABELS))


def test_a_path_that_would_skip_hooks_is_refused():
    with pytest.raises(InputError, match="hooks"):
        FederatedModel(HOOKED["tensor"](), both_splits(pairs(X)), Recipe(execution="vmap"))


@pytest.mark.parametrize(
    "ending",
    [
        lambda net, scores: scores.softmax(1),
        lambda net, scores: scores.log_softmax(1).exp(),
        lambda net, scores: scores.exp() / scores.exp().sum(1, keepdim=True),
        lambda net, scores: scores if net.training else scores.softmax(1),
        lambda net, scores: scores.log_softmax(1),
    ],
)
def test_a_final_softmax_changes_no_figure(ending):
    plain, probable = (
        fit(module(forward)(), both_splits(pairs(X)))[1]
        for forward in (lambda net, x: net.plain(x), lambda net, x: ending(net, net.plain(x)))
    )
    assert probable == pytest.approx(plain, abs=1e-5)


def test_logits_that_happen_to_sum_to_one_stay_logits():
    def make():
        layer = nn.Linear(4, 3)
        layer.weight.data.zero_(), layer.bias.data.fill_(1 / 3)
        return layer

    check(make, pairs(X), lambda net: functional.cross_entropy(net(X), LABELS))


def symbols(arrange):
    wide = partial(nn.Linear, 4, 9)  # Two symbols are never a target.
    return module(lambda net, ids: arrange(net.wide(net.table(ids))), wide=wide)


@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss()])
def test_more_outputs_than_classes(loss):
    make = symbols(lambda scores: scores[:, -1])
    _, metrics, plain = check(
        make, (IDS, LABELS), lambda net: functional.cross_entropy(net(IDS), LABELS), loss=loss
    )
    assert metrics["accuracy"] == pytest.approx((plain(IDS).argmax(1) == LABELS).float().mean())


@pytest.mark.parametrize(
    ("arrange", "loss"),
    [(lambda s: s, None), (lambda s: s.mT, None), (lambda s: s.mT, nn.CrossEntropyLoss())],
)
def test_a_class_at_every_position(arrange, loss, monkeypatch):
    monkeypatch.setattr("airfl_lightning.learning.evaluation._MIN_SAMPLES", 7)
    monkeypatch.setattr("airfl_lightning.learning.plan._MEBIBYTE", 10)  # Several chunks.
    targets = NEXT.clone()
    targets[torch.arange(24), LENGTHS - 1] = -100

    def scores(net):
        return net.wide(net.table(IDS))

    _, metrics, plain = check(
        symbols(arrange),
        (IDS, targets),
        lambda net: functional.cross_entropy(scores(net).mT, targets),
        loss=loss,
    )
    assert metrics["accuracy"] == pytest.approx((scores(plain).argmax(2) == targets).sum() / 96)


def test_a_class_at_every_pixel_can_be_partitioned_by_class():
    make = module(lambda net, x: net.conv(x), conv=partial(nn.Conv2d, 2, 4, 1))
    classes = (MAPS[:, 0].abs() * 2).long().clamp(max=3)
    options = {"partition": DirichletPartition(), "channel_axis": "first"}
    check(make, (MAPS, classes), lambda net: functional.cross_entropy(net(MAPS), classes), options)


def test_an_image_as_the_target():
    make = module(lambda net, x: net.conv(x), conv=partial(nn.Conv2d, 2, 2, 1))
    check(
        make, (MAPS, MAPS / 9), lambda net: (net(MAPS) - MAPS / 9).square().sum() / 48, None, 1e-2
    )


def test_a_class_axis_in_doubt_is_refused():
    make = module(lambda net, ids: net.wide(net.table(ids)), wide=partial(nn.Linear, 4, 5))
    with pytest.raises(InputError, match="either axis could hold the classes"):
        FederatedModel(make(), both_splits((IDS, NEXT % 5)))


def contrastive(embeddings, labels):
    return (embeddings @ embeddings.T - (labels[:, None] == labels).float()).square().mean()


VALUES = X[:, :2]
OWN = {
    "narrower": (lambda net, x: net.plain(x)[:, 0], VALUES, lambda o, t: (o * t[:, 1]).exp()),
    "a matrix": (
        lambda net, x: net.first(x).view(-1, 2, 2),
        VALUES,
        lambda o, t: (o.mT[:, 0] - t) ** 2,
    ),
    "samples last": (lambda net, x: net.plain(x).T[:2], VALUES, lambda o, t: (o.T - t) ** 2),
    "all pairs": (lambda net, x: net.plain(x) @ x[:, :3].T, LABELS, lambda o, t: o.tanh()[0] * t),
    "an embedding": (lambda net, x: net.first(x).tanh(), LABELS, contrastive),
}


@pytest.mark.parametrize("name", OWN)
def test_outputs_of_any_shape_under_ones_own_loss(name, monkeypatch):
    monkeypatch.setattr("airfl_lightning.learning.evaluation._MIN_SAMPLES", 7)
    monkeypatch.setattr("airfl_lightning.learning.plan._MEBIBYTE", 10)  # Several chunks.
    forward, targets, loss = OWN[name]
    order = (targets if targets.ndim == 1 else targets[:, 0]).argsort(stable=True)
    x, y = X[order], targets[order]
    _, metrics, _ = check(
        module(forward), (x, y), lambda net: loss(net(x), y).mean(), {"num_nodes": 1}, loss=loss
    )
    assert not {"accuracy", "mae"} & metrics.keys()
    with pytest.raises(InputError, match="a `loss` of your own"):
        FederatedModel(module(lambda net, x: net.plain(x)[:, 0])(), both_splits((x, y)))


def counting(net, x):
    net.calls = getattr(net, "calls", 0) + 1
    return net.plain(x)


def ramping(net, x):
    scores = counting(net, x)
    return scores.detach() + net.calls / 100 * (scores - scores.detach())


def test_state_outside_buffers_is_refused_if_it_changes_results():
    FederatedModel(module(counting)(), both_splits(pairs(X)))
    with pytest.raises(InputError, match="register_buffer"):
        FederatedModel(module(ramping)(), both_splits(pairs(X)))


@pytest.mark.parametrize("draw", [random.random, lambda: np.random.rand()])
def test_draws_from_numpy_and_python_belong_to_the_node_and_round(draw):
    network = module(lambda net, x: net.plain(x) + 100 * draw() * torch.eye(3)[0])()
    data = both_splits(pairs(X))
    model = FederatedModel(network, data)

    def losses(nodes, round):
        replicas, shards = Replicas(network, len(nodes)), data.shards(nodes)
        return take_local_steps(replicas, shards, model.plan, model.task, seed=0, round=round)[1]

    assert torch.equal(losses(range(3), 1)[2:], losses(range(2, 3), 1))
    assert not torch.equal(losses(range(3), 1), losses(range(3), 2))


@pytest.mark.parametrize("interval", ["step", "epoch"])
def test_a_learning_rate_monitor_reads_each_rounds_rate(interval, tmp_path):
    seen, logger = [], CSVLogger(tmp_path)
    logger.log_metrics = lambda metrics, step: seen.extend(
        v for k, v in metrics.items() if "SGD" in k
    )
    recipe = {"schedule": "inverse", "schedule_rounds": 1, "lr": 0.6}
    fit(
        nn.Linear(4, 3), both_splits(pairs(X)), 3, [LearningRateMonitor(interval)], logger, **recipe
    )
    assert seen == pytest.approx([0.6, 0.3, 0.2])


def test_a_rate_that_a_callback_sets_is_not_ignored():
    class Halving(Callback):
        def on_train_epoch_start(self, trainer, _):
            trainer.optimizers[0].param_groups[0]["lr"] /= 2

    with pytest.raises(SimulationError, match="Use `schedule`"):
        fit(nn.Linear(4, 3), both_splits(pairs(X)), callbacks=[Halving()])


def normalised_convolution():
    return nn.Sequential(nn.Conv2d(2, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(6, 3))


def test_only_a_cpu_is_offered_the_grouped_path(monkeypatch):
    data = both_splits((MAPS, LABELS))
    assert FederatedModel(normalised_convolution(), data).plan.execution == "grouped"
    monkeypatch.setattr("airfl_lightning.learning.plan.device_of", lambda _: torch.device("meta"))
    assert FederatedModel(normalised_convolution(), data).plan.execution == "batched"


@pytest.mark.parametrize("built_on", ["cpu", "cuda"])
def test_a_network_is_planned_on_the_gpu_that_trains_it(built_on, gpu, tmp_path):
    options = {"data.dataset": (MAPS, LABELS), "data.num_nodes": 3, "trainer.accelerator": "gpu"}
    options["model.network"] = lambda: normalised_convolution().to(built_on)
    summary = train(options, rounds=1, out=tmp_path / "run", quiet=True).summary
    assert (summary["status"], summary["execution"]) == ("finished", "batched")
