"""Ways to share the training samples out among the K nodes."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError, check_count, check_number

Indices = NDArray[np.int64]


class Partitioner(ABC):
    """Decides which node holds which training sample."""

    @abstractmethod
    def split(self, targets: NDArray, num_nodes: int, rng: np.random.Generator) -> list[Indices]:
        """One index array a node, using every sample once and leaving no node empty.

        `targets` is int64 `[n]` for classification or floating `[n, outputs]` for regression,
        and n >= `num_nodes`. Neighbouring nodes of one size are computed together, so keep equal
        sizes adjacent where the order is free.
        """


class ShardPartition(Partitioner):
    """Sort by label and cut into shards, so that each node sees few classes.

    Args:
        per_node: Shards a node holds. With one, node k holds the k-th shard; with more, the
            shards are dealt at random.
    """

    def __init__(self, per_node: int = 1) -> None:
        check_count("per_node", per_node)
        self.per_node = per_node

    def split(self, targets: NDArray, num_nodes: int, rng: np.random.Generator) -> list[Indices]:
        num_shards = num_nodes * self.per_node
        if num_shards > len(targets):
            raise InputError(
                f"`per_node` {self.per_node} with `num_nodes` {num_nodes} "
                f"needs {num_shards:,} shards, but there are {len(targets):,} training samples."
            )
        keys = targets if targets.ndim == 1 else targets[:, 0]
        shards = np.array_split(np.argsort(keys, kind="stable"), num_shards)
        if self.per_node == 1:
            return shards
        # Dealing the longer shards first keeps the nodes' sizes within one of each other.
        num_longer = len(targets) % num_shards
        deck = np.concatenate(
            [rng.permutation(num_longer), num_longer + rng.permutation(num_shards - num_longer)]
        )
        return [np.concatenate([shards[s] for s in deck[k::num_nodes]]) for k in range(num_nodes)]


class IIDPartition(Partitioner):
    """Shuffle and cut into equal parts, so that every node sees the same distribution."""

    def split(self, targets: NDArray, num_nodes: int, rng: np.random.Generator) -> list[Indices]:
        return np.array_split(rng.permutation(len(targets)), num_nodes)


class DirichletPartition(Partitioner):
    """Share each class among the nodes in proportions drawn from a symmetric Dirichlet law.

    Sizes differ. A node that draws nothing takes one sample from the largest node.

    Args:
        alpha: Concentration. Near 0 a class goes to one node; large values approach iid.
    """

    def __init__(self, alpha: float = 0.5) -> None:
        check_number("alpha", alpha, above=0, at_most=1e100)
        self.alpha = alpha

    def split(self, targets: NDArray, num_nodes: int, rng: np.random.Generator) -> list[Indices]:
        if targets.dtype.kind == "f":
            raise InputError(
                "`partition` dirichlet needs class labels, but the targets are for "
                "regression or multi-label. Use shards or iid."
            )
        owners = np.empty(len(targets), np.int64)
        for label in np.unique(targets):
            members = rng.permutation(np.flatnonzero(targets == label))
            counts = rng.multinomial(len(members), rng.dirichlet(np.full(num_nodes, self.alpha)))
            owners[members] = np.repeat(np.arange(num_nodes), counts)
        sizes = np.bincount(owners, minlength=num_nodes)
        parts = np.split(np.argsort(owners, kind="stable"), np.cumsum(sizes)[:-1])
        for empty in np.flatnonzero(sizes == 0):
            donor = sizes.argmax()
            parts[donor], parts[empty] = parts[donor][:-1], parts[donor][-1:]
            sizes[donor] -= 1
        return parts


PARTITIONERS: dict[str, type[Partitioner]] = {
    "shards": ShardPartition,
    "iid": IIDPartition,
    "dirichlet": DirichletPartition,
}


def split_by_user(users: Indices, num_nodes: int) -> list[Indices]:
    """Node k holds user k, and users k + K, k + 2K and so on if there are more than K."""
    num_users = int(users.max()) + 1
    if num_users < num_nodes:
        raise InputError(
            f"The data has {num_users:,} users, but `num_nodes` is {num_nodes:,}. Set it to "
            f"{num_users}, or share all samples out anew with `pool_users`."
        )
    owners = users % num_nodes
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])


def checked_split(
    partitioner: Partitioner, targets: NDArray, num_nodes: int, rng: np.random.Generator
) -> list[Indices]:
    """Run any partitioner, and refuse an answer that breaks the contract of `split`."""
    count = len(targets)
    if num_nodes > count:
        raise InputError(f"`num_nodes` {num_nodes} is more than the {count:,} training samples.")

    def broken(cause: str) -> InputError:
        return InputError(f"`partition` {type(partitioner).__name__} {cause}.")

    answer = partitioner.split(targets.copy(), num_nodes, rng)
    try:
        parts = [np.asarray(part) for part in answer]
    except (TypeError, ValueError) as error:
        raise broken("must return one index array a node") from error
    if len(parts) != num_nodes:
        raise broken(f"returned {len(parts)} index arrays for {num_nodes} nodes")
    for node, part in enumerate(parts):
        if part.size == 0:
            raise broken(f"left node {node} empty")
        if part.ndim != 1 or part.dtype.kind not in "iu":
            raise broken(f"gave node {node} something other than a flat array of integers")
    parts = [part.astype(np.int64) for part in parts]
    rows = np.concatenate(parts)
    if rows.min() < 0 or rows.max() >= count:
        node = next(k for k, part in enumerate(parts) if part.min() < 0 or part.max() >= count)
        raise broken(f"gave node {node} an index outside 0 to {count - 1}")
    uses = np.bincount(rows, minlength=count)
    if (uses != 1).any():
        raise broken(f"dropped {(uses == 0).sum()} samples and repeated {(uses > 1).sum()}")
    return parts
