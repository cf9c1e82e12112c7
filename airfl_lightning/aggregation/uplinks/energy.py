"""Over-the-air computation by energy detection, which needs no channel knowledge."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.core.errors import check_number
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.wireless.context import Context


class EnergyUplink(MultipleAccess):
    """An entry has two channel uses, plus and minus. The server subtracts their energies.

    A node sends on the one that has its entry's sign, with a random phase, and with an energy in
    proportion to its weight and the entry's magnitude. A node counts for as much as its channel
    is strong. The nodes report their largest magnitude, unless their codec bounds it, as that of a
    vote does. The server's mean path gains only set the result's scale.

    With one antenna, unit powers and unit Rayleigh fading, minus wins a vote with probability
    (K_minus + sigma^2 / 2) / (K + sigma^2). A full vote takes twice the node's power on one of the
    two channel uses.

    Args:
        invert_path_loss: Power control: nodes know their mean path gain, and near ones lower their
            power by it. A number between 0 and 1 makes up for that share of it, in decibels.
    """

    in_place = True

    def __init__(self, invert_path_loss: bool | float = False) -> None:
        if not isinstance(invert_path_loss, bool):
            check_number("invert_path_loss", invert_path_loss, at_least=0, at_most=1)
        self.invert_path_loss = invert_path_loss

    def send(self, values: Tensor, context: Context) -> Tensor:
        link, shard = context.link, context.shard
        path_gain, antennas = link.uplink_path_gain, link.num_antennas
        wanted = context.weights * link.available / path_gain ** float(self.invert_path_loss)
        energy = 2 * wanted / ((wanted / link.budget.node_power).max() or 1)
        peak = context.bound or agree_on_peak(values, context)
        gain = values.new_tensor(np.sqrt(energy / peak)[shard.rows, None])

        difference = values.new_empty(values.shape[1], dtype=torch.float64)
        for columns in column_chunks(values, 2 * max(shard.num_nodes, antennas)):
            block = values[:, columns]
            phases = context.normal(block.to(block.dtype.to_complex())).sgn_()
            symbols = phases.mul_(block.abs().sqrt_().mul_(gain))
            plus = symbols * (block > 0)
            heard = context.air.up(torch.cat([plus, symbols - plus], dim=1), columns.start > 0)
            energies = torch.view_as_real(heard).double().square().sum(dim=0).sum(dim=1).chunk(2)
            difference[columns] = energies[0] - energies[1]
        expected = antennas * float(energy @ path_gain)
        return difference * (peak / expected if expected else 0)


def agree_on_peak(values: Tensor, context: Context) -> float:
    """The largest magnitude at any node, from a report by each and one announcement."""
    peaks = context.air.report(torch.maximum(values.amax(1), -values.amin(1)), round_up=True)
    return float(context.air.announce(peaks.max(), round_up=True)) or 1
