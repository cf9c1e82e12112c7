"""One rank's training samples on its device, and the batches that its nodes take from them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.data.parts import Inputs, each


@dataclass(frozen=True, eq=False)
class NodeBatch:
    """The batches of g consecutive nodes, n samples each. Never write to the tensors.

    Attributes:
        nodes: The nodes' global indices.
        inputs: `[g, n, ...]`, floating or else int64 ids; or a tuple or dict of such.
        targets: int64 `[g, n]` or `[g, n, positions]`, or floating `[g, n, outputs]` for
            regression and multi-label.
    """

    nodes: range
    inputs: Inputs
    targets: Tensor


# A plain class, because Lightning walks and copies a batch that is a dataclass or a collection.
class Shards:
    """The shards of a block of nodes, and the whole test set.

    Attributes:
        nodes: The global indices of the nodes held here.
        sizes: Every node's number of samples, `[K]`.
        inputs: These nodes' samples, node after node, in one contiguous tensor for each part.
        targets: Their targets, in the same order.
        batch_size: Samples a node takes in a step, or None for all of its own.
    """

    def __init__(
        self,
        nodes: range,
        sizes: NDArray[np.int64],
        inputs: Inputs,
        targets: Tensor,
        test_inputs: Inputs,
        test_targets: Tensor,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        self.nodes = nodes
        self.sizes = sizes
        self.inputs = inputs
        self.targets = targets
        self.test_inputs = test_inputs
        self.test_targets = test_targets
        self.batch_size = batch_size
        self._seed = seed
        edges = [0, *np.cumsum(sizes[nodes.start : nodes.stop]).tolist()]
        self._first_row = dict(enumerate(edges, nodes.start))
        self._groups: list[tuple[range, int]] = []
        for size, members in groupby(nodes, self._batch_length):
            run = list(members)
            self._groups.append((range(run[0], run[-1] + 1), size))

    def batches(self, round: int, step: int) -> Iterable[NodeBatch]:
        """Every held node's batch for one local step of one round, in node order.

        A mini-batch is drawn without replacement, and depends on (seed, round, step, node) alone.
        A node with no more than `batch_size` samples uses them all.
        """
        return [self._batch(nodes, size, round, step) for nodes, size in self._groups]

    def _batch_length(self, node: int) -> int:
        size = int(self.sizes[node])
        return size if self.batch_size is None else min(size, self.batch_size)

    def _batch(self, nodes: range, size: int, round: int, step: int) -> NodeBatch:
        start, stop = self._first_row[nodes.start], self._first_row[nodes.stop]
        rows = None
        if stop - start != len(nodes) * size:
            drawn = np.concatenate(list(self._draw(nodes, size, round, step)))
            rows = torch.from_numpy(drawn).to(self.targets.device)

        def take(samples: Tensor) -> Tensor:
            taken = samples[start:stop] if rows is None else samples.index_select(0, rows)
            return taken.unflatten(0, (len(nodes), size))

        return NodeBatch(nodes, each(take, self.inputs), take(self.targets))

    def _draw(self, nodes: range, size: int, round: int, step: int) -> Iterator[NDArray[np.int64]]:
        for node in nodes:
            if self.sizes[node] == size:
                # In stored order, as when this node's group on another rank is a plain view.
                yield self._first_row[node] + np.arange(size)
            else:
                rng = generator(self._seed, Stream.BATCHES, round, step, node)
                yield self._first_row[node] + rng.choice(self.sizes[node], size, replace=False)
