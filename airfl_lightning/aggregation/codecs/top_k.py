"""Top-k sparsification with error feedback."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context


class TopK(Codec):
    """Each node sends its largest entries, and zeros in place of the others.

    The nodes' positions differ, so an analog link still needs a symbol for every entry. A digital
    link pays for the entries kept and for their positions.

    Args:
        fraction: The share of the entries to keep; at least one is kept.
        memory: Add what was left out to the node's next gradient.
    """

    def __init__(self, fraction: float = 0.1, memory: bool = True) -> None:
        check_number("fraction", fraction, above=0, at_most=1)
        self.fraction = fraction
        self.memory = memory

    def encode(self, values: Tensor, context: Context) -> Tensor:
        values += context.node_state.get("error", 0)
        count = max(1, round(self.fraction * context.size))
        largest = values.abs().topk(count, dim=1, sorted=False).indices
        sent = torch.zeros_like(values).scatter_(1, largest, values.gather(1, largest))
        if self.memory:
            context.node_state["error"] = values - sent
        return sent
