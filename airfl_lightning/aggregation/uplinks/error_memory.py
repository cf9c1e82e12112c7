"""Truncated channel inversion whose dropped updates are sent later."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.uplinks.analog import AnalogUplink, Reception
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import TruncatedInversion
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer


class ErrorMemoryUplink(AnalogUplink):
    """A node in a deep fade stays silent, and adds the update to its next one.

    The rest invert their channels and are not reweighted, so what a node has sent and what it
    remembers sum to what it has computed. This is the idea of AirFL-Mem (arXiv 2310.16606), whose
    text was not checked: here all nodes share one threshold, and keep a limit in every round.

    Args:
        threshold: The small-scale gain, averaged over the antennas, that a node needs to send.
            Its mean is 1.
    """

    accumulates = True
    in_place = True

    def __init__(self, threshold: float = 0.1) -> None:
        super().__init__(TruncatedInversion(threshold))

    def send(self, values: Tensor, context: Context) -> Reception | Transfer:
        link, design = context.link, self.design
        if not isinstance(design, TruncatedInversion):
            raise InputError(f"ErrorMemory needs its own design, not {type(design).__name__}.")
        spread = context.air.spread(values)
        bands = link.bands[: len(spread.sizes)]
        strong = [
            design.is_strong(band.uplink_estimate, band.uplink_path_gain, band.uplink_estimate_gain)
            for band in bands
        ]
        senders = link.available[:, None] & np.transpose(strong)
        sends = spread.per_entry(values.new_tensor(senders[context.shard.rows]))
        if "memory" not in context.node_state:
            context.node_state["memory"] = torch.zeros_like(values)
        if context.lr:  # The memory holds updates, which keep their size under a schedule.
            memory = context.node_state["memory"]
            values.add_(memory, alpha=1 / context.lr)
            torch.mul(values, context.lr * (1 - sends), out=memory)
        # The factor undoes the design's reweighting.
        arriving = spread.per_entry(values.new_tensor(context.weights @ senders))
        return super().send(values.mul_(sends * arriving), context)
