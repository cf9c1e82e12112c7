"""Sending one round's pilots over the channels as they were a moment before the data."""

from collections.abc import Sequence

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.wireless.channels import Channels
from airfl_lightning.wireless.control import rounded
from airfl_lightning.wireless.estimators import Pilots
from airfl_lightning.wireless.radio import Radio, Sounding

#: Estimates `[subcarriers, K, N]`, and their error's variance `[subcarriers, K]`.
Estimates = tuple[Complex, Real]
_UPLINK, _DOWNLINK, _SUM = range(3)


class PilotRound:
    """The estimates that each kind of pilot would give. Without `radio.pilots` they only age.

    Args:
        radio: The pilots' length, the estimator and the ageing.
        sounding: The round, and its powers.
        channels: Those of each subcarrier, or of one if the band is flat.
    """

    def __init__(self, radio: Radio, sounding: Sounding, channels: Sequence[Channels]) -> None:
        self._radio, self._sounding, self._channels = radio, sounding, channels
        self.shrinks = radio.make_estimator().shrinks
        self._reciprocal = channels[0].reciprocal
        self._earlier_uplink, self._uplink_gain = self._earlier(_UPLINK, "uplink")

    def both_directions(self) -> tuple[Estimates, Estimates]:
        """The uplink's estimates and the downlink's. Reciprocal links need the server's only."""
        budget, bits = self._sounding.budget, self._radio.control_bits
        noise = budget.node_noise / budget.server_power
        down, variance = self._estimate(_DOWNLINK, *self._earlier(_DOWNLINK, "downlink"), noise)
        if self._radio.pilots and (self._reciprocal or self._sounding.num_antennas > 1):
            down = rounded(down, bits)  # The nodes feed them back to the server.
        if self._reciprocal:
            return (down.conj(), variance), (down, variance)
        noise = budget.server_noise / budget.node_power
        up = self._estimate(_UPLINK, self._earlier_uplink, self._uplink_gain, noise)
        return up, (down, variance)

    def summed(self, amplitudes: Real) -> Complex:
        """Estimates `[subcarriers, N]` of sum_k amplitude_k h_k, if all send one pilot at once."""
        channel = (amplitudes @ self._earlier_uplink)[:, None]
        gain = (amplitudes**2 @ self._uplink_gain)[:, None]
        noise = np.array([self._sounding.budget.server_noise])
        first = int(np.flatnonzero(amplitudes)[0])  # So that each slot has noise of its own.
        return self._estimate(_SUM + first, channel, gain, noise)[0][:, 0]

    def _earlier(self, kind: int, direction: str) -> tuple[Complex, Real]:
        now = np.stack([getattr(channels, direction) for channels in self._channels])
        gain = np.stack([getattr(c, f"{direction}_path_gain") for c in self._channels])[..., None]
        correlation = self._radio.ageing
        if correlation == 1:
            return now, gain
        rng = generator(self._sounding.seed, Stream.AGEING, self._sounding.round, kind)
        change = np.sqrt((1 - correlation**2) * gain) * complex_normal(rng, *now.shape)
        return correlation * now + change, gain

    def _estimate(self, kind: int, channel: Complex, gain: Real, noise: Real) -> Estimates:
        """`noise` is each pilot symbol's, over its power."""
        radio, seed, round = self._radio, self._sounding.seed, self._sounding.round
        shape = (radio.num_subcarriers, *channel.shape[1:])
        noise = (noise / radio.pilots if radio.pilots else 0 * noise)[None, :, None]
        samples = complex_normal(generator(seed, Stream.PILOT_NOISE, round, kind), *shape)
        gain = np.broadcast_to(gain, (*shape[:2], 1))
        pilots = Pilots(channel + np.sqrt(noise) * samples, noise, gain, radio.ageing)
        estimator = radio.make_estimator()
        with seeded_globals(seed, round, Stream.PILOT_NOISE, kind):
            answer = estimator.estimate(pilots)
        try:
            estimate, variance = map(np.broadcast_to, answer, (shape, gain.shape))
            finite = np.isfinite(estimate).all() and np.isfinite(variance).all()
            positive = np.isrealobj(variance) and (variance >= 0).all()
            sound = bool(finite and positive and estimate.any(axis=2).all())
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError(
                f"`estimator` {type(estimator).__name__} must return finite estimates "
                f"{list(shape)} that are not zero, and their variance {list(gain.shape)}."
            )
        return estimate.astype(np.complex128), variance[..., 0].astype(np.float64)
