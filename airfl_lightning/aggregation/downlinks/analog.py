"""The analog broadcast of the server's own vector."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Broadcast, LinkContext, Transfer
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import mean_square_distance
from airfl_lightning.wireless.air import row_energy
from airfl_lightning.wireless.designs.problem import downlink_beam
from airfl_lightning.wireless.signals import Symbols, standardise_
from airfl_lightning.wireless.transceivers import ExpectedError


class Copies(NamedTuple):
    """A vector as the nodes hear it.

    Attributes:
        values: `[this rank's nodes, d]`.
        variance: The noise in one real entry, for all K nodes.
        discarded: For this rank's nodes, the measured power of the imaginary part, if dropped.
        mismatch: The variance that channel error adds to `variance`. It lies along the vector.
    """

    values: Tensor
    variance: Real
    discarded: Tensor
    mismatch: Real


def broadcast(vector: Tensor, context: LinkContext) -> Copies:
    """Send `[d]` at full power on the max-min beam; each node inverts its estimated channel.

    The vector's mean and deviation reach the nodes as side information.
    """
    air, link, shard = context.air, context.link, context.shard
    beam = downlink_beam(link.downlink_estimate, link.budget.node_noise, air.solver)
    air.figures["downlink_gap_db"] = float(beam.gap_db)
    outward = math.sqrt(link.budget.server_power) * shard.share(beam.vector)[0]
    entries = vector[None].clone()
    (mean,), (deviation,) = standardise_(entries, NodeShard(1))
    receive = deviation / (link.downlink_estimate.conj() @ outward)

    symbols = Symbols(entries, shard, air.pack, len(outward))
    antennas, factors = (symbols.constant(x[:, None]) for x in (outward, receive[shard.rows]))
    copies = context.empty_estimates()
    discarded = copies.new_zeros(len(copies), dtype=torch.float64)
    for columns in symbols.chunks:
        block = entries[:, columns]
        heard = air.down(antennas * symbols.modulate(block)).mul_(factors)
        torch.add(symbols.demodulate(heard, block.shape[1]), mean, out=copies[:, columns])
        if not air.pack:
            discarded += row_energy(heard.imag) / symbols.count
    gain = np.abs(receive) ** 2 / (1 if air.pack else 2)
    stray = link.csi_error * link.channels.downlink_path_gain * link.budget.server_power
    return Copies(copies, gain * link.budget.node_noise, discarded, gain * stray)


class AnalogBroadcast(Broadcast):
    """The server sends its own vector afresh at full power, and each node hears its own noise."""

    uses = ("radio", "channel", "solver", "pack")

    def send(self, vector: Tensor, context: LinkContext) -> Tensor | Transfer:
        copies, link = broadcast(vector, context), context.link
        # A wrong gain would scale the uplink's noise too, so the links' errors would not add.
        if context.truth is None or (link.downlink_estimate != link.channels.downlink).any():
            return copies.values
        noise, none = copies.variance * (1 if context.air.pack else 2), 0 * copies.variance
        measured = mean_square_distance(copies.values, context.truth) + copies.discarded
        return Transfer(copies.values, ExpectedError(none, noise, none), measured)
