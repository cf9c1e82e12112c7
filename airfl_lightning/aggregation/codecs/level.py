"""A common level for the nodes' signals, which spares the analog uplink its reports."""

import math

import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context

_VOTES = 8  # Repeats, against noise.
_STEP = 0.3


class Level(Codec):
    """Nodes divide by a level that all know, and one that is still too loud shrinks its vector.

    The analog uplink then asks for no mean or deviation, which a weak node is slow to report.
    The first level comes from an extra exchange. After that each node appends a vote to raise or
    lower it, and the votes add in the air. It logs `level`, and `kept`, the share not shrunk away.

    Args:
        headroom: The level, over a typical node's root mean square.
    """

    decoded_by_nodes = True
    needs_equal_copies = True
    unit_power = True

    def __init__(self, headroom: float = 2.0) -> None:
        check_number("headroom", headroom, at_least=1e-3, at_most=1e3)
        self.headroom = headroom

    def encode(self, values: Tensor, context: Context) -> Tensor:
        state = context.state
        sizes = values.double().square().mean(dim=1, keepdim=True).sqrt()
        if not state.get("level"):
            state["level"] = self.headroom * abs(float(context.exchange(sizes)[0, 0]))
        level = state["level"] or 1
        kept = 1 / (sizes / level).clamp(min=1)
        votes = (self.headroom * sizes / level).log().clamp(-1, 1)
        context.log("level", state["level"])
        context.log("kept", kept[:, 0])
        return torch.cat([values * (kept / level), votes.expand(-1, _VOTES)], dim=1)

    def decode(self, values: Tensor, context: Context) -> Tensor:
        level = context.state["level"]
        context.state["level"] *= math.exp(_STEP * values[0, -_VOTES:].mean().clamp(-1, 1).item())
        decoded: Tensor = values[:, :-_VOTES] * level
        return decoded
