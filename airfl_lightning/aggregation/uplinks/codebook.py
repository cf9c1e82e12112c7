"""Vector quantisation, with a server that estimates how many nodes sent each codeword."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.uplinks.sums import SumUplink, shares
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer

_CENTROID_BITS = 8
_LLOYD_STEPS = 5
_COUNTING_STEPS = 100


class CodebookUplink(SumUplink):
    """A block of entries becomes its nearest centroid, and the node sends that one's sequence.

    After MD-AirComp (arXiv 2405.15969), but the counts come from least squares on one beam. In
    each round another node fits the centroids to its own blocks, and shares them digitally.

    The centroids take 8 bits an entry on both links, which are always charged. More senders need
    longer sequences.

    Args:
        block: The entries that are quantised together.
        centroids: How many there are. One is always zero.
        length: The real entries of a sequence, fewer than `centroids`. `pack` sends two at once.
        memory: Add what the centroids leave out to the node's next gradient.
    """

    accumulates = True
    in_place = True

    def __init__(
        self, block: int = 20, centroids: int = 64, length: int = 40, memory: bool = True
    ) -> None:
        check_count("block", block)
        check_count("centroids", centroids, minimum=2)
        check_count("length", length)
        check_number("block", block, at_most=1024)
        check_number("centroids", centroids, at_most=4096)
        if length >= centroids:
            raise InputError(
                f"`length` must be less than `centroids`, since {centroids - 1} entries tell "
                f"{centroids} counts with a known sum. It is {length}."
            )
        super().__init__()
        self.block, self.centroids, self.length, self.memory = block, centroids, length, memory

    def send(self, values: Tensor, context: Context) -> Transfer:
        share, size = shares(context), values.shape[1]
        senders = np.flatnonzero(share)
        own = values.new_tensor(share[context.shard.rows, None])
        # Counts are whole numbers, so the weights go in before the quantiser.
        values = values * own + context.node_state.get("error", 0)
        blocks = torch.nn.functional.pad(values, (0, -size % self.block))
        blocks = blocks.unflatten(1, (-1, self.block))
        centroids = self._share_centroids(blocks, senders, context)
        chosen = torch.stack([nearest(node, centroids) for node in blocks])
        if self.memory:
            context.node_state["error"] = (
                values - (own > 0) * centroids[chosen].flatten(1)[:, :size]
            )

        sequences = values.new_tensor(draw_sequences(self.centroids, self.length, context.rng))
        heard = self.add(sequences[chosen].flatten(1), context).view(-1, self.length)
        return Transfer((count(heard, sequences, len(senders)) @ centroids).flatten()[:size])

    def _share_centroids(self, blocks: Tensor, senders: np.ndarray, context: Context) -> Tensor:
        air, shard = context.air, context.shard
        draws = context.rng.random(self.centroids - 1)
        tables = blocks.new_zeros(len(blocks), self.centroids - 1, self.block)
        bits = np.zeros(shard.num_nodes)
        if len(senders):
            author = senders[context.round % len(senders)]
            bits[author] = _CENTROID_BITS * tables[0].numel() + 32  # With their scale.
            if author in shard.nodes:
                row = author - shard.nodes.start
                tables[row] = _rounded(fit_centroids(blocks[row], draws)[1:])
        table = air.broadcast(bits.sum(), shard.sum(air.upload(bits, tables).sum(dim=0)))
        return torch.nn.functional.pad(table, (0, 0, 1, 0))


def nearest(blocks: Tensor, centroids: Tensor) -> Tensor:
    """The index of each row's nearest centroid."""
    return torch.addmm(centroids.square().sum(dim=1), blocks, centroids.T, alpha=-2).argmin(dim=1)


def fit_centroids(blocks: Tensor, draws: np.ndarray) -> Tensor:
    """k-means++ from a centroid that stays at zero, with one more for each uniform draw."""
    centroids = blocks.new_zeros(len(draws) + 1, blocks.shape[1])
    distances = blocks.square().sum(dim=1)
    for index, draw in enumerate(draws, start=1):
        mass = distances.cumsum(dim=0)
        centroids[index] = blocks[torch.searchsorted(mass, draw * mass[-1])]
        distances = distances.minimum((blocks - centroids[index]).square().sum(dim=1))
    for _ in range(_LLOYD_STEPS):
        members = torch.nn.functional.one_hot(nearest(blocks, centroids), len(centroids)).T
        centroids[1:] = (members.to(blocks) @ blocks / members.sum(1, True).clamp(min=1))[1:]
    return centroids


def draw_sequences(number: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """A row for each centroid. The columns are orthonormal, and each sums to zero."""
    normal = rng.normal(size=(number, length))
    return np.linalg.qr(normal - normal.mean(axis=0))[0]


def count(heard: Tensor, sequences: Tensor, senders: int) -> Tensor:
    """For each row, whole counts that sum to `senders` and whose sequences add up to about it."""
    number = len(sequences)
    # Non-negative least squares with momentum. The known sum is one more orthonormal equation.
    target = heard @ sequences.T + senders / number
    unseen = torch.eye(number).to(heard) - sequences @ sequences.T - 1 / number
    counts = ahead = target.clamp(min=0)
    for step in range(_COUNTING_STEPS):
        counts, before = torch.addmm(target, ahead, unseen).clamp_(min=0), counts
        ahead = before.lerp(counts, 1 + step / (step + 3))
    # The nearest whole counts with that sum: a codeword's n-th sender is worth its count less n.
    worth = counts[:, :, None] - torch.arange(senders).to(counts)
    taken = worth.flatten(1).topk(senders).indices // max(senders, 1)
    return torch.zeros_like(counts).scatter_add_(1, taken, torch.ones_like(taken).to(counts))


def _rounded(table: Tensor) -> Tensor:
    step = float(table.abs().max()) / (2 ** (_CENTROID_BITS - 1) - 1) or 1
    return (table / step).round_().mul_(step)
