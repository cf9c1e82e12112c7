"""Random sparsification, with positions that all nodes share."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context


class RandomK(Codec):
    """All nodes send the same k entries, drawn anew in each round from a seed that they share.

    So a link carries k entries and no positions. Without memory the result is scaled by d / k,
    which leaves no bias and an expected squared error of (d / k - 1) |g|^2.

    Args:
        fraction: The share of the entries to keep; at least one is kept.
        memory: Add what was left out to the node's next gradient, in place of the scaling.
    """

    def __init__(self, fraction: float = 0.1, memory: bool = False) -> None:
        check_number("fraction", fraction, above=0, at_most=1)
        self.fraction = fraction
        self.memory = memory

    def encode(self, values: Tensor, context: Context) -> Tensor:
        values += context.node_state.get("error", 0)
        kept = draw_positions(self.fraction, context, values.device)
        if self.memory:
            context.node_state["error"] = values.index_fill(1, kept, 0)
        return values[:, kept]

    def decode(self, values: Tensor, context: Context) -> Tensor:
        kept = draw_positions(self.fraction, context, values.device)
        scale = 1 if self.memory else context.size / len(kept)
        return values.new_zeros(len(values), context.size).index_copy_(1, kept, scale * values)


def draw_positions(fraction: float, context: Context, device: torch.device) -> Tensor:
    """A share of the positions, at least one. `decode` draws what `encode` drew."""
    count = max(1, round(fraction * context.size))
    return torch.as_tensor(context.rng.choice(context.size, count, replace=False), device=device)
