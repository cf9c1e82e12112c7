"""The analog broadcast of the server's own vector."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.tensors import mean_square_distance, row_energy
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.beams import downlink_beam
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.symbols import Symbols, standardise_
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class Copies(NamedTuple):
    """A vector as the nodes hear it.

    Attributes:
        values: `[this rank's nodes, d]`.
        variance: The noise in one real entry, `[K, subcarriers in use]`.
        mismatch: The variance that channel error adds to `variance`. It lies along the vector.
        discarded: For this rank's nodes, the measured power of the imaginary part, if dropped.
    """

    values: Tensor
    variance: Real
    mismatch: Real
    discarded: Tensor


def broadcast(vector: Tensor, context: Context) -> Copies:
    """Send `[d]` at full power on the max-min beams; each node inverts its estimated channel.

    The vector's mean and deviation reach the nodes as side information.
    """
    air, budget = context.air, context.link.budget
    entries, spread = vector[None].clone(), air.spread(vector)
    (mean,), (deviation,) = standardise_(entries, air.announce)
    airs, parts, gains, strays = air.bands(spread), [], [], []
    discarded = vector.new_zeros(len(context.shard.nodes), dtype=torch.float64)
    for band, part in zip(airs, spread.split(entries), strict=True):
        link = band.link
        beam = downlink_beam(link.downlink_estimate, budget.node_noise, air.solver)
        air.ledger.note("downlink_gap_db", float(beam.gap_db))
        direction = context.shard.share(beam.vector)[0]
        if len(direction) > 1:  # A node needs the beam to know what it must invert.
            direction = air.announce(direction)
        outward = math.sqrt(budget.server_power) * direction
        receive = deviation / (link.downlink_estimate.conj() @ outward)
        parts.append(context.empty_estimates(part[0]))
        discarded += _send(band, part, outward, receive, parts[-1]) / len(vector)
        gains.append(np.abs(receive) ** 2 / (1 if air.pack else 2))
        strays.append(link.downlink_variance * budget.server_power)
    gain, copies = np.transpose(gains), spread.interleave(parts).add_(mean)
    return Copies(copies, gain * budget.node_noise[:, None], gain * np.transpose(strays), discarded)


def _send(air: Air, entries: Tensor, beam: Complex, receive: Complex, out: Tensor) -> Tensor | int:
    """Fill `out` with what the nodes read on one subcarrier. Returns the energy that they drop."""
    symbols = Symbols(entries, air.shard, air.pack, len(beam))
    antennas, factors = (symbols.constant(x[:, None]) for x in (beam, receive[air.shard.rows]))
    dropped: Tensor | int = 0
    for columns in symbols.chunks:
        block = entries[:, columns]
        heard = air.down(antennas * symbols.modulate(block)).mul_(factors)
        out[:, columns] = symbols.demodulate(heard, block.shape[1])
        if not air.pack:
            dropped = dropped + row_energy(heard.imag)
    return dropped


class AnalogBroadcast(Broadcast):
    """The server sends its own vector afresh at full power, and each node hears its own noise."""

    uses = ("radio", "channel", "solver", "pack")
    per_band = False
    in_place = True

    def send(self, vector: Tensor, context: Context) -> Transfer:
        copies, air = broadcast(vector, context), context.air

        def error(oracle: Oracle) -> ExpectedError | None:
            # A wrong gain would scale the uplink's noise too, so the links' errors would not add.
            pairs = zip(air.link.bands[: copies.variance.shape[1]], oracle.bands, strict=False)
            if any((known.downlink_estimate != true.downlink).any() for known, true in pairs):
                return None
            noise = air.spread(vector).mean(list(copies.variance.T)) * (1 if air.pack else 2)
            return ExpectedError(0 * noise, noise, 0 * noise)

        def measured(oracle: Oracle) -> Tensor:
            assert oracle.truth is not None
            return mean_square_distance(copies.values, oracle.truth) + copies.discarded

        return Transfer(copies.values, error, measured)
