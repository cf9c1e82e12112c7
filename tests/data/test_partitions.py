import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import (
    PARTITIONERS,
    DirichletPartition,
    FederatedData,
    IIDPartition,
    Partitioner,
    ShardPartition,
)

LABELS = np.random.default_rng(0).permutation(np.arange(3001) % 10)
EVERY = {name: kind() for name, kind in PARTITIONERS.items()} | {
    "three shards": ShardPartition(3),
    "extreme dirichlet": DirichletPartition(1e-4),
}


def split(partitioner, num_nodes, seed=0, targets=LABELS):
    return partitioner.split(targets, num_nodes, np.random.default_rng(seed))


@pytest.mark.parametrize("num_nodes", [1, 7, 1000])
@pytest.mark.parametrize("name", EVERY)
def test_contract(name, num_nodes):
    parts = split(EVERY[name], num_nodes)
    sizes = [len(part) for part in parts]
    assert len(parts) == num_nodes
    assert min(sizes) >= 1
    assert sorted(np.concatenate(parts)) == list(range(len(LABELS)))
    assert all(map(np.array_equal, parts, split(EVERY[name], num_nodes)))
    if "dirichlet" not in name:
        assert sizes == sorted(sizes, reverse=True)
        assert sizes[0] - sizes[-1] <= 1


@pytest.mark.parametrize("name", PARTITIONERS)
def test_as_many_nodes_as_samples(name):
    parts = split(EVERY[name], 30, targets=LABELS[:30])
    assert sorted(part.item() for part in parts) == list(range(30))


def test_shards_are_a_stable_label_sort():
    expected = sorted(range(len(LABELS)), key=lambda index: LABELS[index])
    assert np.concatenate(split(ShardPartition(), 20)).tolist() == expected


def test_two_shards_give_a_node_up_to_two_classes():
    labels = np.arange(2000) % 10
    classes = [len(set(labels[part])) for part in split(ShardPartition(2), 20, targets=labels)]
    assert max(classes) == 2
    assert np.mean(classes) > 1.5


def test_iid_mixes_sorted_labels():
    labels = np.sort(LABELS)
    assert all(len(set(labels[part])) == 10 for part in split(IIDPartition(), 10, targets=labels))


@pytest.mark.parametrize("alpha", [0.2, 5.0])
def test_dirichlet_shares_have_the_variance_of_their_law(alpha):
    nodes, classes, per_class = 5, 400, 200
    labels = np.arange(classes * per_class) % classes
    parts = split(DirichletPartition(alpha), nodes, targets=labels)
    shares = np.array([np.bincount(labels[part], minlength=classes) for part in parts]) / per_class
    total = nodes * alpha
    dirichlet_multinomial = (nodes - 1) / nodes**2 * (per_class + total) / (1 + total) / per_class
    assert shares.var() == pytest.approx(dirichlet_multinomial, rel=0.12)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ([np.arange(103)], "1 index arrays for 2 nodes"),
        ([np.arange(103), []], "node 1 empty"),
        ([np.arange(50), np.arange(51, 103)], "dropped 1 samples and repeated 0"),
        ([np.arange(52), np.arange(50, 103)], "dropped 0 samples and repeated 2"),
        ([np.arange(102), [-1]], "outside 0 to 102"),
        ([np.arange(102), [102.0]], "integers"),
        (None, "one index array a node"),
    ],
)
def test_a_users_partitioner_is_checked(npz, answer, cause):
    class Mine(Partitioner):
        def split(self, targets, num_nodes, rng):
            return answer

    with pytest.raises(InputError, match=f"`partition` Mine .*{cause}"):
        FederatedData(npz(), num_nodes=2, partition=Mine()).describe()


@pytest.mark.parametrize(
    ("attempt", "option"),
    [
        (lambda: ShardPartition(0), "per_node"),
        (lambda: split(ShardPartition(4), 1000), "per_node"),
        (lambda: DirichletPartition(0), "alpha"),
        (lambda: DirichletPartition(float("nan")), "alpha"),
        (lambda: split(DirichletPartition(), 2, targets=np.ones((9, 1))), "regression"),
    ],
)
def test_bad_options(attempt, option):
    with pytest.raises(InputError, match=option):
        attempt()
