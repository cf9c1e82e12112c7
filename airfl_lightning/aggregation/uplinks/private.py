"""Over-the-air computation that keeps a differential-privacy account of the receiver's noise."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
from torch import Tensor

from airfl_lightning.aggregation.codecs import Projection, RandomK, TopK
from airfl_lightning.aggregation.privacy import gaussian_epsilon
from airfl_lightning.aggregation.stages import Chain, MultipleAccess
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_number
from airfl_lightning.core.tensors import row_energy
from airfl_lightning.wireless.antennas import Antennas
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.designs.choosing import pose
from airfl_lightning.wireless.designs.telling import told_transmit
from airfl_lightning.wireless.symbols import Symbols
from airfl_lightning.wireless.transceivers import Transceivers
from airfl_lightning.wireless.transfer import Transfer

# Without memory, each acts on a node's own gradient, never lengthens it, and tells nobody of it.
_HARMLESS = (TopK.encode, RandomK.encode, Projection.encode)


class PrivateUplink(MultipleAccess):
    """Uniform forcing at powers so low that the server's noise hides each node's gradient.

    Nodes scale by the clipping norm C, and nothing else is known of a gradient. A node that sends
    b g with other data moves the signal on all antennas by at most 2 C |b| |h|, against noise of
    deviation sigma / sqrt(2). The second over the first is its noise multiplier.

    Args:
        clip_norm: C. A longer gradient is cut to it.
        noise_multiplier: The least that any node has in any round.
        delta: The delta at which the worst node's epsilon so far is logged.
    """

    uses = ("radio", "channel", "solver", "pack")
    is_private = True
    in_place = True
    filled_from: ClassVar[dict[str, str]] = {"clip_norm": "model.clip_norm"}

    def __init__(
        self, clip_norm: float | None = None, noise_multiplier: float = 1.0, delta: float = 1e-5
    ) -> None:
        if clip_norm is not None:
            check_number("clip_norm", clip_norm, at_least=1e-15, at_most=1e15)
        check_number("noise_multiplier", noise_multiplier, at_least=1e-9, at_most=1e9)
        check_number("delta", delta, at_least=1e-100, below=1)
        self.clip_norm = clip_norm
        self.noise_multiplier = noise_multiplier
        self.delta = delta

    def check(self, scheme: Chain) -> None:
        if self.clip_norm is None:
            raise InputError("Privacy needs `clip_norm`, which bounds what one node can change.")
        if -math.inf in (scheme.radio.server_noise_dbw, scheme.radio.server_noise_dbm):
            raise InputError("Privacy needs noise at the server: raise `server_noise_dbw`.")
        if scheme.radio.num_subcarriers > 1:
            raise InputError("The privacy account is for a flat link: set `num_subcarriers` to 1.")
        for codec in scheme.codecs:
            if type(codec).encode not in _HARMLESS or getattr(codec, "memory", False):
                raise InputError(
                    f"The privacy account does not cover `codec` {type(codec).__name__}, which "
                    "could lengthen a gradient or pass on a statistic of it. It covers topk, "
                    "randk, projection and amp, each with `memory` false."
                )

    def send(self, values: Tensor, context: Context) -> Transfer:
        assert self.clip_norm is not None
        air, shard, size = context.air, context.shard, values.shape[1]
        link = air.link
        norms = row_energy(values).sqrt().clamp(min=self.clip_norm)
        values *= (math.sqrt(size) / norms[:, None]).to(values)
        symbols = Symbols(values, shard, air.pack, link.num_antennas)

        # 1 / z^2 for each watt of |b|^2. The server measures it, whatever is estimated.
        strength = air.strengths() / link.budget.server_noise
        exposure = 8 * strength * size / (2 if air.pack else 1)
        power = np.minimum(link.budget.node_power, 1 / (exposure * self.noise_multiplier**2))
        design = self._align(power, symbols, context)
        self._account(exposure * np.abs(design.transmit) ** 2, context)
        return Antennas(air, symbols, design, context, forwards=False).combine()

    def _align(self, power: Real, symbols: Symbols, context: Context) -> Transceivers:
        """Uniform forcing within `power`, as if every gradient were as long as it may be."""
        link, solver, zeros = context.air.link, context.air.solver, np.zeros(len(power))
        link = replace(link, budget=replace(link.budget, node_power=power))
        deviations = zeros + (self.clip_norm or 0) / math.sqrt(symbols.entries.shape[1])
        problem = pose(context, link, solver, zeros, deviations, lambda *_: math.nan)
        uplink = context.shard.share(problem.uniform_forcing(link.available))[0]
        context.air.ledger.note("uplink_gap_db", problem.gaps_db["uplink"])
        first_row = np.outer(np.arange(len(uplink.beam)) == 0, uplink.beam.conj())
        receive = np.full(len(power), uplink.scale, dtype=np.complex128)
        transmit = told_transmit(uplink.transmit, context.air.announce)
        return Transceivers(transmit, first_row, receive, zeros)

    def _account(self, mu_squared: Real, context: Context) -> None:
        context.remember("mu_squared", context.recall("mu_squared") + mu_squared)
        spent = context.state["mu_squared"]
        context.log("epsilon", gaussian_epsilon(math.sqrt(spent.max()), self.delta))
        if mu_squared.any():
            context.log("noise_multiplier", 1 / math.sqrt(mu_squared.max()))
