"""What trains in plain PyTorch trains here, to the same weights."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import DirichletPartition
from airfl_lightning.learning import NETWORKS, FederatedModel
from airfl_lightning.learning.gradients import take_local_steps
from airfl_lightning.learning.replicas import Replicas

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:None of the inputs")

RNG = np.random.default_rng(0)
VECTORS, LABELS = RNG.normal(size=(60, 6)), np.arange(60) % 3
IDS = RNG.integers(0, 9, (60, 4))


class Net(nn.Module):
    """Two layers, and `rule(self, x)` for a forward pass."""

    def __init__(self, rule, **parts):
        super().__init__()
        self.first, self.last, self.rule = nn.Linear(6, 6), nn.Linear(6, 3), rule
        for name, part in parts.items():
            setattr(self, name, part)

    def plain(self, x):
        return self.last(self.first(x).tanh())

    def forward(self, x):
        return self.rule(self, x)


def remembering(net, x):
    net.features = [net.first(x)]
    return net.last(net.features[0])


def clamping_rare_values(net, x):
    if x.max() > 2.2:  # Not so in the first two samples.
        x.mul_(0.5)
    return net.plain(x)


def recomputing(reentrant, net, x):
    return checkpoint(net.plain, net.first(x), use_reentrant=reentrant)


def recomputing_with_gradients(net, x):
    x = net.first(x)
    return net.last(
        checkpoint(net.block, x, use_reentrant=False) if x.requires_grad else net.block(x)
    )


def constraining(write, net, x):
    with torch.no_grad():
        write(net.first.weight)
    return net.plain(x)


def renormalise(weight):
    weight.data = torch.renorm(weight.data, 2, 0, 0.4)


def twice():
    layer = nn.Sequential(nn.Linear(6, 6, bias=False), nn.BatchNorm1d(6), nn.Tanh())
    return nn.Sequential(layer, layer, nn.Linear(6, 3))


def aliased():
    net = Net(lambda net, x: net.head(x) + net.plain(x))
    net.head = net.last
    return net


def wrapped(wrap):
    return nn.Sequential(wrap(nn.Linear(6, 5)), nn.Tanh(), nn.Linear(5, 3))


def embedding(rule=lambda net, x: net.plain(net.table(x).mean(1)), **options):
    return Net(rule, table=nn.Embedding(9, 6, **options))


def transformer():
    layer = nn.TransformerEncoderLayer(6, 2, 8, dropout=0, batch_first=True)
    encoder = nn.TransformerEncoder(layer, 2)
    return Net(
        lambda net, x: net.last(net.encoder(net.table(x))[:, 0]),
        table=nn.Embedding(9, 6),
        encoder=encoder,
    )


def recurrent():
    return Net(
        lambda net, x: (net.last(net.lstm(net.table(x))[0][:, -1]), "state"),
        table=nn.Embedding(9, 6),
        lstm=nn.LSTM(6, 6, 2, batch_first=True),
    )


ON_VECTORS = {
    "halving in place": lambda: Net(lambda net, x: net.plain(x.div_(2))),
    "scaling in place": lambda: Net(lambda net, x: net.plain(x.add_(net.first.bias))),
    "writing through data": lambda: Net(lambda net, x: net.plain(x.data.add_(1))),
    "writing rarely": lambda: Net(clamping_rare_values),
    "stock layer in place": lambda: nn.Sequential(nn.Flatten(), nn.ELU(2, True), nn.Linear(6, 3)),
    "clamping its weights": lambda: Net(partial(constraining, lambda w: w.clamp_(-0.2, 0.2))),
    "clamping their data": lambda: Net(partial(constraining, lambda w: w.data.clamp_(-0.2, 0.2))),
    "replacing their data": lambda: Net(partial(constraining, renormalise)),
    "aliased": aliased,
    "one block twice": twice,
    "remembering": lambda: Net(remembering),
    "weight norm": partial(wrapped, nn.utils.weight_norm),
    "spectral norm": partial(wrapped, nn.utils.spectral_norm),
    "parametrised weight norm": partial(wrapped, parametrizations.weight_norm),
    "parametrised spectral norm": partial(wrapped, parametrizations.spectral_norm),
    "orthogonal": partial(wrapped, partial(parametrizations.orthogonal, orthogonal_map="cayley")),
    "pruned": partial(wrapped, lambda layer: prune.l1_unstructured(layer, "weight", 0.5)),
    "checkpointed": lambda: Net(partial(recomputing, False)),
    "reentrant checkpoint": lambda: Net(partial(recomputing, True)),
    "checkpointed if it can be": lambda: Net(recomputing_with_gradients, block=twice()[0]),
    "scripted": lambda: torch.jit.script(wrapped(lambda layer: layer)),
    "tuple": lambda: Net(lambda net, x: (net.plain(x), x)),
    "dict": lambda: Net(lambda net, x: {"hidden": x, "logits": net.plain(x)}),
    "object": lambda: Net(lambda net, x: SimpleNamespace(logits=net.plain(x))),
    "unflattened": lambda: Net(lambda net, x: net.plain(x)[..., None, None]),
}
ON_IDS = {
    "embedding": embedding,
    "sparse": partial(embedding, sparse=True),
    "padding": partial(embedding, padding_idx=0),
    "max norm": partial(embedding, max_norm=2.0),
    "by frequency": partial(embedding, scale_grad_by_freq=True),
    "casting": partial(embedding, lambda net, x: net.plain(net.table(x[:, 1].long()))),
    "bag": lambda: nn.Sequential(nn.EmbeddingBag(9, 6, sparse=True), nn.Linear(6, 3)),
    "transformer": transformer,
    "lstm": recurrent,
}


def logits(result):
    result = result[0] if isinstance(result, tuple) else result
    result = result["logits"] if isinstance(result, dict) else getattr(result, "logits", result)
    return result.flatten(1)


def seeded(make):
    with seeded_torch(0):
        return make()


@pytest.mark.parametrize("name", [*ON_VECTORS, *ON_IDS])
@pytest.mark.slow
def test_a_network_learns_as_in_plain_pytorch(name, data_of, federate, average_plainly):
    make = partial(seeded, (ON_VECTORS | ON_IDS)[name])
    inputs, kind = (IDS.astype(np.uint8), "ids") if name in ON_IDS else (VECTORS, "features")
    model, metrics = federate(make(), data_of(inputs, LABELS), local_steps=2)
    plain, shards = average_plainly(
        make,
        data_of(inputs, LABELS, input_kind=kind),
        lambda node, x, y, _: cross_entropy(logits(node(x)), y),
        local_steps=2,
    )
    torch.testing.assert_close(model.replica(0).state_dict(), plain.state_dict())
    if not list(plain.buffers()):  # Those differ by node.
        loss = cross_entropy(logits(plain(shards.test_inputs.clone())), shards.test_targets)
        assert metrics["loss"] == pytest.approx(loss.item())
        torch.testing.assert_close(
            logits(model.replica(1)(shards.test_inputs.clone())), logits(plain(shards.test_inputs))
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squeezenet1_1", "shufflenet_v2_x0_5"])
def test_torchvision_models_give_the_plain_gradients(name, data_of):
    from torchvision import models

    network = seeded(partial(models.get_model, name, num_classes=3)).double()
    for layer in network.modules():
        if isinstance(layer, nn.Dropout):
            layer.p = 0.0
    data = data_of(RNG.normal(size=(60, 3, 32, 32)), LABELS, num_nodes=2, batch_size=4)
    model, shards = FederatedModel(network, data), data.shards(range(2), dtype=torch.float64)
    gradients, _ = take_local_steps(
        Replicas(network, 2), shards, model.plan, model.task, seed=0, round=1
    )
    (batch,) = shards.batches(1, 0)
    cross_entropy(logits(network(batch.inputs[1])), batch.targets[1]).backward()
    expected = {name: p.grad for name, p in network.named_parameters() if p.grad is not None}
    torch.testing.assert_close({name: g[1] for name, g in gradients.items()}, expected)


def test_the_built_in_networks_get_no_copies_and_stay_batched(data_of):
    data = data_of(VECTORS, LABELS)
    plan = FederatedModel(NETWORKS["mlp"]((6,), 3), data).plan
    assert (plan.execution, plan.copied_bytes) == ("batched", 0)
    assert FederatedModel(aliased(), data).plan.execution == "batched"


def test_whole_numbers_stay_features_for_a_network_that_takes_them(data_of):
    data = data_of(IDS, LABELS, num_nodes=1)
    FederatedModel(Net(lambda net, x: net.own(x.float()), own=nn.Linear(4, 3)), data)
    expected = (IDS[45:] - IDS[:45].mean(0)) / IDS[:45].std(0)
    np.testing.assert_allclose(data.shards(range(1)).test_inputs, expected, atol=1e-6)
    assert "taken as features" in data.describe().notice


def test_ids_reach_the_network_unscaled_and_the_notice_says_so(data_of):
    data = data_of(IDS.astype(float), LABELS)
    FederatedModel(embedding(), data)
    assert torch.equal(data.shards(range(3)).test_inputs, torch.from_numpy(IDS[45:]))
    assert "`input_kind` is taken as ids" in data.describe().notice


def test_channels_go_where_the_network_needs_them(data_of):
    maps = RNG.normal(size=(60, 5, 2, 3))
    network = nn.Sequential(nn.Conv2d(5, 3, 1), nn.AdaptiveMaxPool2d(1))
    data = data_of(maps, LABELS, standardise=False)
    assert data.describe().input_shape == (3, 5, 2)
    FederatedModel(network, data)
    np.testing.assert_allclose(data.shards(range(3)).test_inputs, maps[45:], atol=1e-6)
    with pytest.raises(InputError, match=r"fails on a batch of shape \[2, 3, 5, 2\]"):
        FederatedModel(network, data_of(maps, LABELS, channel_axis="last"))


def test_ids_beyond_the_table_and_scaled_ids_are_refused(data_of):
    ids = IDS.copy()
    ids[20, 2] = 9
    with pytest.raises(InputError, match="ids, which run from 0 to 9"):
        FederatedModel(embedding(), data_of(ids, LABELS))
    mixed = embedding(lambda net, x: net.plain(net.table(x[:, 0].long().abs()) * x))
    with pytest.raises(InputError, match="into integers, but they are scaled"):
        FederatedModel(mixed, data_of(VECTORS, LABELS))


def test_a_batch_of_one_is_blamed_for_what_batch_norm_refuses(data_of):
    uneven = data_of(VECTORS, LABELS, num_nodes=12, partition=DirichletPartition(0.05))
    node = uneven.describe().shard_sizes.tolist().index(1)
    with pytest.raises(InputError, match=f"node {node} holds only one"):
        FederatedModel(twice(), uneven)
    with pytest.raises(InputError, match="`batch_size` is 1"):
        FederatedModel(twice(), data_of(VECTORS, LABELS, batch_size=1))
    FederatedModel(Net(lambda net, x: net.plain(x).squeeze()), uneven)


def closing_over():
    net = Net(lambda _, x: net.plain(x))
    return net


def listing():
    net = Net(lambda net, x: net.last(x @ net.kept[0]))
    net.kept = [net.first.weight]
    return net


def hooked():
    net = Net(Net.plain)
    net.last.bias.register_hook(lambda gradient: gradient + net.last.bias.data)
    return net


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (closing_over, "through a closure"),
        (listing, "first.weight through a closure or a plain list"),
        (hooked, "hook on the gradient of last.bias"),
        (lambda: nn.Linear(6, 3, dtype=torch.cfloat), "complex"),
        (lambda: Net(lambda net, x: {"a": x, "b": x}), "Name the predictions logits"),
        (lambda: Net(lambda net, x: None), "returns a NoneType"),
        (lambda: Net(lambda net, x: net.plain(x).detach()), "fails on a batch"),
        (lambda: Net(lambda net, x: net.plain(x) if net.training else x), r"\[2, 6\] in testing"),
        (lambda: NETWORKS["mlp"]((6,), 3, depth=10**9), "`depth`.*limit"),
        (lambda: NETWORKS["cnn"]((1, 6, 6), 3, channels=10**9), "`channels`.*limit"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_the_run(make, cause, data_of):
    with pytest.raises(InputError, match=cause):
        FederatedModel(make(), data_of(VECTORS, LABELS))
