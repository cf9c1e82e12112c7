"""Crops, flips and Datasets' random items, which are drawn anew for each batch."""

import random
from collections import Counter

import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.utils.data import Dataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData, IIDPartition

pytestmark = pytest.mark.slow
IMAGES = np.random.default_rng(0).integers(1, 256, (24, 3, 6, 7), dtype=np.uint8)
LABELS = np.arange(24) % 3


class Items(Dataset):
    def __init__(self, item, count=24):
        self.item, self.count = item, count

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return self.item(index)


def batch(data, round=1, step=0, nodes=range(2)):
    (found,) = data.shards(nodes).batches(round, step)
    return found


def test_every_crop_and_flip_of_a_black_border_is_equally_likely():
    splits = (IMAGES, LABELS), (IMAGES, LABELS)
    data = FederatedData(splits, num_nodes=2, random_crop=1, random_flip=True)
    plain = FederatedData(splits, num_nodes=2, standardise=False).shards(range(2)).inputs
    mean, deviation = plain.mean((0, 2, 3), True), plain.std((0, 2, 3), False, True)
    padded = (pad(plain, [1] * 4) - mean) / deviation
    crops = [padded[..., top : top + 6, left : left + 7] for top in range(3) for left in range(3)]
    choices, seen = torch.stack(crops + [crop.flip(-1) for crop in crops]), Counter()
    for round in range(1, 61):
        distances = (choices - batch(data, round).inputs.flatten(0, 1)).abs().amax((2, 3, 4))
        assert distances.amin(0).max() < 1e-5
        assert len(set(distances.argmin(0).tolist())) > 6
        seen.update(distances.argmin(0).tolist())
    assert all(50 < seen[choice] < 110 for choice in range(18))  # 80, with a deviation of 9.
    shards = data.shards(range(2))
    torch.testing.assert_close(shards.inputs, choices[4])
    assert torch.equal(shards.test_inputs, FederatedData(splits).shards(range(1)).test_inputs)


def jittered(index):
    """Channels last. The label and one pixel name the sample, and three generators add noise."""
    image = IMAGES[index].transpose(1, 2, 0).copy()
    image[0, :4, 0] = index, random.randrange(256), np.random.randint(256), torch.randint(256, ())
    return image, "abc"[index % 3]


@pytest.mark.parametrize(
    "options", [{"dataset": Items(jittered)}, {"dataset": (IMAGES, LABELS), "random_crop": 2}]
)
def test_draws_depend_on_seed_round_step_and_node_alone(options):
    def inputs(seed=0, **where):
        return batch(FederatedData(**options, num_nodes=2, batch_size=5, seed=seed), **where).inputs

    before = torch.get_rng_state(), random.getstate()
    assert torch.equal(inputs()[1:], inputs(nodes=range(1, 2)))
    for other in ({"seed": 1}, {"round": 2}, {"step": 1}):
        assert not torch.equal(inputs(), inputs(**other))
    assert torch.equal(torch.get_rng_state(), before[0])
    assert random.getstate() == before[1]


@pytest.mark.parametrize("by_user", [False, True])
def test_a_node_redraws_its_own_samples_and_no_held_out_one(by_user):
    users = {"u": Items(jittered, 10), "v": Items(lambda index: jittered(10 + index), 14)}
    options = {"validation": 0.25, "partition": IIDPartition(), "standardise": False}
    data = FederatedData(users if by_user else Items(jittered), num_nodes=2, **options)
    assert "each batch reads its own anew" in data.describe().notice
    shards, fresh = data.shards(range(2)), [batch(data, round) for round in (1, 2)]
    first, second = (one.inputs.flatten(0, 1) for one in fresh)
    assert torch.equal(first[:, :, 1:], shards.inputs[:, :, 1:])
    assert torch.equal(fresh[0].targets.flatten(), (255 * first[:, 0, 0, 0]).round().long() % 3)
    for generator in (1, 2, 3):
        assert len(first[:, 0, 0, generator].unique()) > 10
        assert (first != second)[:, 0, 0, generator].float().mean() > 0.8


@pytest.mark.parametrize(
    ("item", "target"),
    [
        (lambda x: (x, x.sum()), lambda x: x.sum(-1, keepdim=True)),
        (lambda x: (x, x.argmax()), lambda x: x.argmax(-1)),
        (lambda x: (x, (x == x.max()).long()), lambda x: x.argmax(-1)),
        (lambda x: (x, (x > 0).long()), lambda x: (x > 0).float()),
        (lambda x: (x, x.argsort()), lambda x: x.argsort()),
        (lambda x: ({"a": x, "b": x[:1]}, x.argmax()), lambda x: x["a"].argmax(-1)),
    ],
)
def test_targets_are_drawn_with_their_inputs(item, target):
    data = FederatedData(Items(lambda _: item(torch.randn(3)), 40), num_nodes=2, standardise=False)
    first, second = batch(data), batch(data, 2)
    torch.testing.assert_close(first.targets, target(first.inputs))
    assert not torch.equal(first.targets, second.targets)


def test_a_rare_transform_is_found_and_items_that_never_change_are_not_read_again():
    def rare(index):
        return np.array([index, index == 5 and random.random()], float), index % 3

    def seeded_by_index(index):
        torch.manual_seed(index)
        return torch.randn(2), index % 3

    def describe(item):
        return FederatedData(Items(item, 600), num_nodes=2).describe()

    assert describe(rare).is_redrawn
    assert not describe(seeded_by_index).is_redrawn
    assert "once" not in describe(seeded_by_index).notice
    own = np.random.default_rng(0)
    for item in (lambda i: (own.random(2), i % 3), lambda i: (own.random(2), random.randrange(3))):
        summary = describe(item)
        assert not summary.is_redrawn
        assert "drawn only once" in summary.notice


@pytest.mark.parametrize(
    ("later", "cause"),
    [((np.zeros(3), 1), "input of shape"), ((np.zeros(2), 7), "a target unlike")],
)
def test_a_draw_unlike_the_first_is_refused(later, cause):
    items = Items(lambda index: (np.random.rand(2), index % 3), 20)
    shards = FederatedData(items, num_nodes=2).shards(range(2))
    items.item = lambda _: later
    with pytest.raises(InputError, match=cause):
        shards.batches(1, 0)


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ((IMAGES[:, 0, 0] / 2, LABELS), {"random_flip": True}, "needs images"),
        ((IMAGES, LABELS), {"random_crop": 6}, "out of sight"),
        ((IMAGES, IMAGES[:, 0] % 4), {"random_crop": 1}, "but not their targets"),
    ],
)
def test_data_that_a_crop_or_flip_would_spoil_is_refused(arrays, options, cause):
    with pytest.raises(InputError, match=cause):
        FederatedData(arrays, num_nodes=2, **options).describe()
