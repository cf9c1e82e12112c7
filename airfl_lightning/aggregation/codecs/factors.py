"""What the low-rank codecs share: layers as matrices, bases, and the sharing of power."""

import math
from typing import Any

import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_count
from airfl_lightning.wireless.context import Context

_NUDGE = 1e-6
_LEVEL_MEMORY = 0.8
_LEAST_LEVEL = 1e-4  # Of the highest, so that no gain passes 10.


class FactorCodec(Codec):
    """Sends a few vectors, the factors, in place of each layer's matrix."""

    decoded_by_nodes = True
    needs_equal_copies = True

    def __init__(self, rank: int, share_power: bool, memory: bool) -> None:
        check_count("rank", rank)
        self.rank, self.share_power, self.memory = rank, share_power, memory

    def owed(self, values: Tensor, context: Context) -> tuple[list[Tensor], Tensor]:
        """The layers with their error memory, and `[nodes, 1, 1]`: 1 for a node that can send.

        What the caller leaves in the layers is the next round's memory.
        """
        if self.memory:
            values = context.node_state["error"] = values + context.node_state.get("error", 0)
        sends = values.new_ones(len(values))
        if context.has_air:
            sends = values.new_tensor(context.link.available[context.shard.rows])
        return layers(values, context), sends[:, None, None]

    def join(self, parts: list[Tensor], trip: str, context: Context) -> Tensor:
        """Parts `[nodes, factors, length]` as `[nodes, m]`, each factor with its gain."""
        record = context.state.setdefault(trip, {})
        record["shapes"] = [list(part.shape[1:]) for part in parts]
        joined = torch.cat([part.flatten(1) for part in parts], dim=1) * _gains(record)
        if self.memory and context.has_air:
            # Absent nodes send theirs later, so this undoes the uplink's reweighting of the rest.
            joined *= 1 - float(context.weights @ ~context.link.available)
        return joined

    def part(self, heard: Tensor, trip: str, context: Context) -> list[Tensor]:
        """The parts `[factors, length]` of the joined sum `[m]`. Their sizes set later gains."""
        record = context.state[trip]
        pieces = (heard / _gains(record)).split([math.prod(s) for s in record["shapes"]])
        parts = [piece.view(shape) for piece, shape in zip(pieces, record["shapes"], strict=True)]
        if self.share_power and heard.any():
            now = torch.cat([part.double().square().mean(dim=1) for part in parts])
            record["levels"] = now.lerp(record.get("levels", now), _LEVEL_MEMORY)
        return parts


def layers(values: Tensor, context: Context) -> list[Tensor]:
    """Views `[rows, a, b]` with a <= b. A layer's first axis is one side, the rest the other."""
    shapes = [shape for _, shape in context.layout]
    pieces = values.split([math.prod(shape) for shape in shapes], dim=1)
    matrices = [
        piece.unflatten(1, (shape[0] if shape else 1, math.prod(shape[1:])))
        for piece, shape in zip(pieces, shapes, strict=True)
        if piece.numel()
    ]
    return [matrix.mT if matrix.shape[1] > matrix.shape[2] else matrix for matrix in matrices]


def nudged(rows: Tensor, context: Context) -> Tensor:
    """At unit size, with a trace of common noise, so that no direction is missed for ever."""
    noise = rows.new_tensor(context.rng.normal(size=rows.shape))
    return rows / rows.abs().max().clamp(min=torch.finfo(rows.dtype).tiny) + _NUDGE * noise


def orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on the rows, in order and up to their signs."""
    basis: Tensor = torch.linalg.qr(rows.T).Q.T.contiguous()
    return basis


def _gains(record: dict[str, Any]) -> Tensor | float:
    """Power in proportion to a factor's root mean square gives the least squared error."""
    if "levels" not in record:
        return 1.0
    levels: Tensor = record["levels"]
    gains = (levels / levels.max()).clamp(min=_LEAST_LEVEL) ** -0.25
    lengths = [length for factors, length in record["shapes"] for _ in range(factors)]
    return gains.float().repeat_interleave(torch.tensor(lengths, device=levels.device))
