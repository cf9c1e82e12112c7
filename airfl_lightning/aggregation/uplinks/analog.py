"""Over-the-air computation: all nodes send at once, and the channel adds."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.antennas import Antennas
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.control import rounded
from airfl_lightning.wireless.designs import Design, UniformForcing
from airfl_lightning.wireless.designs.choosing import choose
from airfl_lightning.wireless.designs.telling import told_receive, told_transmit
from airfl_lightning.wireless.spread import Spread
from airfl_lightning.wireless.symbols import Symbols, standardise_
from airfl_lightning.wireless.transceivers import Transceivers
from airfl_lightning.wireless.transfer import Transfer


class Reception(NamedTuple):
    """The antennas' signals on each subcarrier, for a relay to forward."""

    spread: Spread
    bands: list[Antennas]


class AnalogUplink(MultipleAccess):
    """Nodes send standardised vectors with the design's factors: y = sum_k h_k b_k s_k + n.

    Each node's mean and deviation reach the server as side information, and its factor comes back.

    Args:
        design: The transceiver design; the paper's by default.
    """

    uses = ("radio", "channel", "solver", "pack")
    can_be_relayed = True
    per_band = False
    in_place = True

    def __init__(self, design: Design | None = None) -> None:
        self.design = design or UniformForcing()

    def send(self, values: Tensor, context: Context) -> Reception | Transfer:
        air, shard = context.air, context.shard
        if context.unit_power:
            means, deviations = np.zeros(shard.num_nodes), np.ones(shard.num_nodes)
        else:
            means, deviations = standardise_(values, air.report, shard.rows)
        spread = air.spread(values)
        airs = air.bands(spread)
        symbols = [
            Symbols(part, shard, air.pack, air.link.num_antennas) for part in spread.split(values)
        ]
        own = deviations if self.design.common_gain else None
        measures = [partial(self._power, own, *pair) for pair in zip(airs, symbols, strict=True)]
        choices = choose(self.design, context, air.solver, means, deviations, measures, air.pack)

        air.ledger.peak_to_average = self.design.peak_to_average
        bands = []
        for band, sent, (chosen, problem) in zip(airs, symbols, choices, strict=True):
            told = self._tell(chosen, own, problem.downlink, context)
            bands.append(Antennas(band, sent, told, problem.context))
            for direction, gap in problem.gaps_db.items():
                air.ledger.note(f"{direction}_gap_db", gap)
        if context.relayed:
            return Reception(spread, bands)
        return spread.join([antennas.combine() for antennas in bands])

    def _tell(
        self, chosen: Transceivers, own: Real | None, downlink: Complex, context: Context
    ) -> Transceivers:
        """The transceivers as the nodes learn them."""
        announce = context.air.announce
        if not context.air.control_bits:  # Exact and free, so nothing is gained by saying less.
            names = ("transmit", "receive", "offsets") if context.relayed else ("transmit",)
            return replace(chosen, **{name: announce(getattr(chosen, name)) for name in names})
        chosen = replace(chosen, transmit=told_transmit(chosen.transmit, announce, own))
        return told_receive(chosen, downlink, announce) if context.relayed else chosen

    def _power(
        self,
        own: Real | None,
        air: Air,
        symbols: Symbols,
        beam: Complex,
        transmit: Complex,
        real: bool = False,
    ) -> float:
        """What the server would measure, once the nodes had been told these factors."""
        if air.control_bits:
            as_heard = partial(rounded, bits=air.control_bits)
            transmit = told_transmit(transmit, as_heard, own)
        return air.received_power(symbols.mean_square, beam, transmit, real)
