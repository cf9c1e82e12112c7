"""One rank's training samples on its device, and the batches that its nodes take from them."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._pytree import tree_map

from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.data.augmentation import CropAndFlip
from airfl_lightning.data.partitions import Indices
from airfl_lightning.data.parts import Inputs, each

#: From a node and a batch size to some of that node's samples.
_Draw = Callable[[int, int], Indices]
#: Each node that takes a batch, and its size.
_Taken = list[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class NodeBatch:
    """The batches of g consecutive nodes, n samples each. Never write to the tensors.

    Attributes:
        nodes: The nodes' places in the round, which are their ids unless they were selected.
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
        nodes: The places in the round of the nodes that take batches here.
        ids: Who those nodes are. The same as `nodes`, unless they were selected.
        sizes: Every node's number of samples, by id.
        targets: These nodes' targets, in the order of `inputs`.
        batch_size: Samples a node takes in a step, or None for all of its own.
        held_out: The samples that these nodes keep for a test of their own, if they do.
        redraw: From rows of `inputs` to new draws of those samples on the host, if they are random.
        augment: Changes a batch of images, if they are to be cropped or flipped.
        trusted: The server's own samples, as the shard of one node, if it has any.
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
        scale: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.nodes = nodes
        self.sizes = sizes
        self._samples, self._scale = inputs, scale
        self.targets = targets
        self.test_inputs = test_inputs
        self.test_targets = test_targets
        self.batch_size = batch_size
        self.redraw: Callable[[Indices], tuple[Inputs, Tensor]] | None = None
        self.augment: CropAndFlip | None = None
        self._seed = seed
        self.held_out: Shards | None = None
        self.trusted: Shards | None = None
        self.ids: Sequence[int] = nodes
        self._first_row = np.cumsum(sizes) - sizes - sizes[: nodes.start].sum()

    @property
    def inputs(self) -> Inputs:
        """These nodes' samples, node after node, in one contiguous tensor for each part."""
        return self._scaled(self._samples)

    def _scaled(self, samples: Inputs) -> Inputs:
        return each(self._scale, samples) if self._scale else samples

    def select(self, ids: Sequence[int], nodes: range) -> Self:
        """Some of the held nodes, in the places `nodes`. No sample is copied."""
        selected = copy.copy(self)
        selected.ids, selected.nodes = ids, nodes
        return selected

    def steps(self, epochs: int) -> NDArray[np.int64]:
        """How many steps each held node takes for so many passes over its samples."""
        return epochs * batches_a_pass(self.sizes[list(self.ids)], self.batch_size)

    def batches(self, round: int, step: int, epochs: int | None = None) -> Iterable[NodeBatch]:
        """Every held node's batch for one local step of one round, in node order.

        A mini-batch is drawn without replacement, and depends on (seed, round, step, node) alone.
        A node with no more than `batch_size` samples uses them all. With `epochs`, the batches
        are consecutive stretches of a shuffle for each pass, and a node that is done has none.
        """
        lengths = [self._batch_length(step, epochs, node) for node in self.ids]
        taken = [(node, size) for node, size in zip(self.ids, lengths, strict=True) if size]
        if not taken:
            return []
        # All nodes' samples are fetched at once, so that a GPU gets one upload however they differ.
        draw = partial(self._draw_from_pass if epochs else self._draw, round, step)
        inputs, targets = (
            self._drawn_anew(taken, draw, round, step) if self.redraw else self._stored(taken, draw)
        )
        if self.augment:
            own = (
                (generator(self._seed, Stream.AUGMENTATION, round, step, k), n) for k, n in taken
            )
            inputs = self.augment(inputs, own)
        batches, node, row = [], self.nodes.start, 0
        for size, members in groupby(lengths):
            count = len(list(members))
            if size:
                cut = partial(_cut, row, count, size)
                batches.append(
                    NodeBatch(range(node, node + count), each(cut, inputs), cut(targets))
                )
            node, row = node + count, row + count * size
        return batches

    def _batch_length(self, step: int, epochs: int | None, node: int) -> int:
        size = int(self.sizes[node])
        full = min(size, self.batch_size or size)
        if not epochs:
            return full
        epoch, place = divmod(step, -(-size // full))
        return min(full, size - place * full) if epoch < epochs else 0

    def _stored(self, taken: _Taken, draw: _Draw) -> tuple[Inputs, Tensor]:
        ids, sizes = np.array(taken).T
        start, rows = int(self._first_row[ids[0]]), None
        if (np.diff(ids) != 1).any() or (self.sizes[ids] != sizes).any():
            drawn = np.concatenate([self._rows(node, size, draw) for node, size in taken])
            rows = torch.from_numpy(drawn).to(self.targets.device)

        def take(samples: Tensor) -> Tensor:
            if rows is None:
                return samples[start : start + sizes.sum()]
            return samples.index_select(0, rows)

        return self._scaled(each(take, self._samples)), take(self.targets)

    def _drawn_anew(
        self, taken: _Taken, draw: _Draw, round: int, step: int
    ) -> tuple[Inputs, Tensor]:
        assert self.redraw is not None
        batches, device = [], self.targets.device
        for node, size in taken:
            with seeded_globals(self._seed, Stream.AUGMENTATION, round, step, node):
                batches.append(self.redraw(self._rows(node, size, draw)))
        inputs, targets = tree_map(lambda *parts: torch.cat(parts).to(device), *batches)
        return inputs, targets

    def _rows(self, node: int, size: int, draw: _Draw) -> Indices:
        # A whole shard is in stored order, as when its group on another rank is a plain view.
        own = np.arange(size) if self.sizes[node] == size else draw(node, size)
        rows: Indices = self._first_row[node] + own
        return rows

    def _draw(self, round: int, step: int, node: int, size: int) -> Indices:
        return _mini_batch(self._seed, round, step, node, int(self.sizes[node]), size)

    def _draw_from_pass(self, round: int, step: int, node: int, size: int) -> Indices:
        assert self.batch_size is not None
        epoch, place = divmod(step, -(-int(self.sizes[node]) // self.batch_size))
        order = generator(self._seed, Stream.EPOCHS, round, epoch, node).permutation(
            self.sizes[node]
        )
        return order[place * self.batch_size :][:size]


@lru_cache(2**12)  # A study runs the trials of a seed in a row, and they draw the same batches.
def _mini_batch(seed: int, round: int, step: int, node: int, among: int, size: int) -> Indices:
    return generator(seed, Stream.BATCHES, round, step, node).choice(among, size, replace=False)


def _cut(first: int, nodes: int, size: int, samples: Tensor) -> Tensor:
    return samples[first : first + nodes * size].unflatten(0, (nodes, size))


def batches_a_pass(sizes: NDArray[np.int64], batch_size: int | None) -> NDArray[np.int64]:
    """For shards of these sizes. A pass's last batch may be short."""
    return -(-sizes // (batch_size or sizes))
