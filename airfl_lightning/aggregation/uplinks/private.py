"""Over-the-air computation that keeps a differential-privacy account of the receiver's noise."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.codecs import MessagePassing, Projection, RandomK, TopK
from airfl_lightning.aggregation.privacy import gaussian_epsilon
from airfl_lightning.aggregation.stages import LinkContext, MultipleAccess, Transfer
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_number
from airfl_lightning.wireless.air import row_energy
from airfl_lightning.wireless.designs.choosing import pose, uplink_only
from airfl_lightning.wireless.signals import Antennas, Symbols
from airfl_lightning.wireless.transceivers import Transceivers, expected_error

if TYPE_CHECKING:
    from airfl_lightning.aggregation.scheme import Scheme

# Without memory, each acts on a node's own gradient, never lengthens it, and tells nobody of it.
_HARMLESS_CODECS = (TopK, RandomK, Projection, MessagePassing)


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

    def check(self, scheme: "Scheme") -> None:
        if self.clip_norm is None:
            raise InputError("Privacy needs `clip_norm`, which bounds what one node can change.")
        if -math.inf in (scheme.radio.server_noise_dbw, scheme.radio.server_noise_dbm):
            raise InputError("Privacy needs noise at the server: raise `server_noise_dbw`.")
        if scheme.radio.num_subcarriers > 1:
            raise InputError("The privacy account is for a flat link: set `num_subcarriers` to 1.")
        for codec in scheme.codecs:
            if type(codec) not in _HARMLESS_CODECS or getattr(codec, "memory", False):
                raise InputError(
                    f"The privacy account does not cover `codec` {type(codec).__name__}, which "
                    "could lengthen a gradient or pass on a statistic of it. It covers topk, "
                    "randk, projection and amp, each with `memory` false."
                )

    def send(self, values: Tensor, context: LinkContext) -> Transfer:
        assert self.clip_norm is not None
        air, shard, size = context.air, context.shard, values.shape[1]
        link = uplink_only(air.link)
        norms = row_energy(values).sqrt().clamp(min=self.clip_norm)
        values *= (math.sqrt(size) / norms[:, None]).to(values)
        symbols = Symbols(values, shard, air.pack, link.channels.uplink.shape[1])

        # 1 / z^2 for each watt of |b|^2. The server hears the true channels, whatever is estimated.
        strength = np.linalg.norm(link.channels.uplink, axis=1) ** 2 / link.budget.server_noise
        exposure = 8 * strength * size / (2 if air.pack else 1)
        power = np.minimum(link.budget.node_power, 1 / (exposure * self.noise_multiplier**2))
        design = self._align(power, symbols, context)
        self._account(exposure * np.abs(design.transmit) ** 2, context)

        truth = torch.zeros_like(values[0]) if context.truth is None else context.truth
        antennas, estimate = Antennas(symbols, design, air, truth, 0.0), truth.clone()
        measured = antennas.read(
            lambda signals: signals[:1], design.receive[:1], design.offsets[:1], estimate[None]
        )
        error = expected_error(design, link, antennas.moments.cpu().numpy(), 0.0)
        return Transfer(estimate, error, measured)

    def _align(self, power: Real, symbols: Symbols, context: LinkContext) -> Transceivers:
        """Uniform forcing within `power`, as if every gradient were as long as it may be."""
        link, solver, zeros = context.air.link, context.air.solver, np.zeros(len(power))
        link = replace(link, budget=replace(link.budget, node_power=power))
        deviations = zeros + (self.clip_norm or 0) / math.sqrt(symbols.entries.shape[1])
        problem = pose(context, link, solver, zeros, deviations, lambda _: math.nan)
        uplink = context.shard.share(problem.uniform_forcing(link.available))[0]
        context.air.figures["uplink_gap_db"] = problem.gaps_db["uplink"]
        first_row = np.outer(np.arange(len(uplink.beam)) == 0, uplink.beam.conj())
        receive = np.full(len(power), uplink.scale, dtype=np.complex128)
        return Transceivers(uplink.transmit, first_row, receive, zeros)

    def _account(self, mu_squared: Real, context: LinkContext) -> None:
        spent = context.state["mu_squared"] = context.state.get("mu_squared", 0) + mu_squared
        context.log("epsilon", gaussian_epsilon(math.sqrt(spent.max()), self.delta))
        if mu_squared.any():
            context.log("noise_multiplier", 1 / math.sqrt(mu_squared.max()))
