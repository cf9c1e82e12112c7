import numpy as np
import pytest
import torch

from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import DirichletPartition, FederatedData


def by_node(shards, round=1, step=0):
    """Each node's sample numbers, after checking that their labels came along."""
    numbers = {}
    for batch in shards.batches(round, step):
        assert torch.equal(batch.inputs[..., 0].long() % 5, batch.targets)
        numbers |= dict(zip(batch.nodes, batch.inputs[..., 0].long().tolist(), strict=True))
    return numbers


def test_full_batches_are_views_of_the_label_sorted_samples(npz):
    shards = FederatedData(npz(), num_nodes=7, standardise=False).shards(range(7))
    batches = shards.batches(1, 0)
    assert [(b.nodes, b.inputs.shape) for b in batches] == [
        (range(5), (5, 15, 1)),
        (range(5, 7), (2, 14, 1)),
    ]
    assert [b.inputs.data_ptr() for b in batches] == [shards.inputs[r].data_ptr() for r in (0, 75)]
    seen = [number for numbers in by_node(shards).values() for number in numbers]
    assert seen == sorted(range(103), key=lambda number: number % 5)


@pytest.mark.parametrize("batch_size", [None, 1, 14, 15, 500])
@pytest.mark.parametrize("partition", [None, DirichletPartition(0.3)])
def test_batches_are_tied_to_the_node_not_the_rank(npz, partition, batch_size):
    options = {"num_nodes": 7, "partition": partition, "standardise": False}
    own = by_node(FederatedData(npz(), **options).shards(range(7)))
    data = FederatedData(npz(), batch_size=batch_size, **options)
    alone = by_node(data.shards(range(7)), 3, 2)
    for node, numbers in alone.items():
        assert len(numbers) == len(set(numbers)) == min(len(own[node]), batch_size or 103)
        assert set(numbers) <= set(own[node])
    for ranks in (2, 3, 7):
        joined = {}
        for rank in range(ranks):
            shards = data.shards(NodeShard(7, rank, ranks).nodes)
            held = sum(len(own[node]) for node in shards.nodes)
            assert shards.inputs.untyped_storage().nbytes() == 4 * held
            joined |= by_node(shards, 3, 2)
        assert joined == alone


def test_mini_batches_change_with_every_part_of_their_address(npz):
    file = npz(x_train=np.arange(100.0), y_train=np.arange(100) % 5)

    def positions(seed=0, round=1, step=0, node=0):
        data = FederatedData(file, num_nodes=5, batch_size=8, standardise=False, seed=seed)
        return tuple(number // 5 for number in by_node(data.shards(range(5)), round, step)[node])

    assert positions() == positions()
    others = {positions(seed=1), positions(round=2), positions(step=1), positions(node=1)}
    assert len(others | {positions()}) == 5


def test_mini_batches_are_uniform(npz):
    shards = FederatedData(npz(), num_nodes=1, batch_size=40, standardise=False).shards(range(1))
    uses = np.bincount(np.concatenate([by_node(shards, r)[0] for r in range(1, 501)]))
    chance = 40 / 103
    assert len(uses) == 103
    assert np.abs(uses - 500 * chance).max() < 4.5 * np.sqrt(500 * chance * (1 - chance))


@pytest.mark.parametrize("batch_size", [None, 4])
def test_everything_is_on_the_device(npz, gpu, batch_size):
    shards = FederatedData(npz(), batch_size=batch_size).shards(range(3, 9), "cuda", torch.float64)
    pairs = [(batch.inputs, batch.targets) for batch in shards.batches(1, 0)]
    for inputs, targets in [*pairs, (shards.test_inputs, shards.test_targets)]:
        assert (inputs.device.type, inputs.dtype) == ("cuda", torch.float64)
        assert (targets.device.type, targets.dtype) == ("cuda", torch.int64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mini_batches_of_pixels_are_scaled_as_whole_shards_are(dtype):
    whole, drawn = (
        FederatedData("mnist-sample", num_nodes=2, batch_size=size).shards(range(2), "cpu", dtype)
        for size in (None, 4)
    )
    assert torch.equal(drawn.inputs, whole.inputs)
    (batch,) = drawn.batches(round=1, step=0)
    assert batch.inputs.dtype == dtype
    for sample in batch.inputs.flatten(0, 1):
        assert (whole.inputs == sample).flatten(1).all(dim=1).any()
