"""Quantised symbols add in the air, and the server rounds their sum."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.uplinks.energy import agree_on_peak
from airfl_lightning.aggregation.uplinks.sums import SumUplink, shares
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.core.randomness import Stream
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer


class ConstellationUplink(SumUplink):
    """Nodes round their weighted entries to one lattice, so the sum lies on that lattice too.

    After SumComp (arXiv 2310.20504). The symbols are PAM, or QAM with `pack`. The lattice spans
    the largest magnitude at any node, and the nodes round at random and without bias.

    With a spacing s and real noise of deviation n, the server misreads an inner point with
    probability 2 Q(s / 2n).

    Args:
        levels: The points for each entry. An odd number has a point at zero.
    """

    in_place = True

    def __init__(self, levels: int = 15) -> None:
        check_count("levels", levels, minimum=2)
        check_number("levels", levels, at_most=4096)  # Single precision must hold the sum.
        super().__init__()
        self.levels = levels

    def send(self, values: Tensor, context: Context) -> Transfer:
        shard, share, top = context.shard, shares(context), self.levels - 1
        values *= values.new_tensor(share[shard.rows, None])
        spacing = 2 * agree_on_peak(values, context) / top
        dither = context.air.noise(Stream.NODE_QUANTISER, shard.nodes, values.device)
        position = values.div_(spacing).add_(top / 2).clamp_(0, top)
        below = position.floor()
        points = below.add_(dither.uniform(position) < position - below)

        highest = top * int((share > 0).sum())
        total = torch.round(self.add(points, context)).clamp_(0, highest)
        return Transfer((total - highest / 2) * spacing)
