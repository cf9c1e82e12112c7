"""One bit for each entry."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.wireless.context import Context


class Sign(Codec):
    """Each node sends the signs of its entries. An exact zero stays zero.

    Args:
        memory: Add what the signs leave out to the node's next gradient. They are then scaled by
            the entries' mean magnitude, since unit signs would leave out more than they send; so
            the learning rate is that of plain gradients, and not of signs.
    """

    def __init__(self, memory: bool = False) -> None:
        self.memory = memory

    @property
    def bound(self) -> float | None:  # type: ignore[override]
        return None if self.memory else 1.0

    def encode(self, values: Tensor, context: Context) -> Tensor:
        if not self.memory:
            return values.sign_()
        values += context.node_state.get("error", 0)
        counts = values.count_nonzero(dim=1).clamp_(min=1)
        sent = values.sign().mul_((values.abs().sum(dim=1) / counts)[:, None])
        context.node_state["error"] = values - sent
        return sent
