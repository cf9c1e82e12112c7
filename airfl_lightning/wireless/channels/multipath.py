"""A tapped delay line, whose echoes give each subcarrier its own fading."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.core.randomness import Stream
from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.channels.base import Channels, Estimated, mean_path_gains
from airfl_lightning.wireless.channels.fading import Rician, Scattering
from airfl_lightning.wireless.radio import Sounding

_USUAL_SPREAD = 2.0
_LARGEST_SPREAD = 1000.0
_TAIL = 1e-3  # The share of an endless profile's power that lies past the last tap.


class Multipath(Rician):
    """Path loss, and independent Rayleigh taps, one sample apart, whose powers fall exponentially.

    Subcarrier m has `sum_l tap_l exp(-j 2 pi l (m - M // 2) / M)`. A line of sight joins the first
    tap. The other options are `Rician`'s. On one subcarrier it is `Rician`, and takes no spread.

    Args:
        delay_spread_samples: The root mean square spread of the scattered power's delay, in
            samples of 1 / bandwidth_hz. If unset, 2.
        delay_spread_ns: The same in nanoseconds, which needs the radio's bandwidth_hz.
        k_factor: Power of the line of sight over that of all scattering, not in dB.
    """

    def __init__(
        self,
        delay_spread_samples: float | None = None,
        delay_spread_ns: float | None = None,
        k_factor: float = 0.0,
        **others: Any,
    ) -> None:
        super().__init__(k_factor=k_factor, **others)
        if delay_spread_ns is not None:
            if delay_spread_samples is not None:
                raise InputError(
                    "`delay_spread_samples` and `delay_spread_ns` are alternatives: give only one. "
                    "To unset a config's, give null."
                )
            check_number("delay_spread_ns", delay_spread_ns, at_least=0)
        self._spread = _USUAL_SPREAD if delay_spread_samples is None else delay_spread_samples
        check_number("delay_spread_samples", self._spread, at_least=0, at_most=_LARGEST_SPREAD)
        self._spread_ns = delay_spread_ns
        self._taps = [Scattering(Stream.MULTIPATH, self._correlation, link) for link in range(2)]

    def taps(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
    ) -> tuple[Complex, Complex]:
        """The impulse responses `[tap, K, N]` of the uplink and of the downlink."""
        check_count("The round", round)
        placement, powers = self._placed(num_nodes, num_antennas, seed), self._powers(band)
        limits.CHANNEL_GAINS.check(
            "The delay spread's taps times `num_nodes` times `num_antennas`",
            len(powers) * num_nodes * num_antennas,
        )
        links = []
        for scattering in self._taps[: 1 if self._reciprocal else 2]:
            unit = scattering.at(num_nodes, len(powers) * num_antennas, seed, round)
            unit = unit.reshape(num_nodes, len(powers), num_antennas).transpose(1, 0, 2)
            links.append(np.sqrt(powers)[:, None, None] * placement.scatter_amplitude * unit)
            links[-1][0] += placement.direct
        return links[0], links[-1]

    def draw_subcarriers(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
    ) -> list[Channels]:
        taps = self.taps(num_nodes, num_antennas, seed, round, band)
        return self._on_band(taps, self._placed(num_nodes, num_antennas, seed).unfaded, band)

    def all_path_gains(self, sounding: Sounding) -> Real:
        if not self._selects_taps(sounding):
            return super().all_path_gains(sounding)
        placement = self._placed(sounding.num_nodes, sounding.num_antennas, sounding.seed)
        return mean_path_gains([placement.unfaded])

    def _draw_cohort(self, sounding: Sounding, ids: NDArray[np.int64]) -> Sequence[Channels]:
        if not self._selects_taps(sounding):
            return super()._draw_cohort(sounding, ids)
        taps = [link[:, ids] for link in self._once_a_round(sounding, self.taps)]
        placement = self._placed(sounding.num_nodes, sounding.num_antennas, sounding.seed)
        return self._on_band(taps, placement.unfaded.rows(ids), sounding.band)

    def _selects_taps(self, sounding: Sounding) -> bool:
        """Whether it can work out a cohort's subcarriers without those of all nodes."""
        is_own = type(self).draw_subcarriers is Multipath.draw_subcarriers
        return is_own and sounding.band.num_subcarriers > 1

    def _on_band(self, taps: Sequence[Complex], unfaded: Channels, band: Band) -> list[Channels]:
        uplink, downlink = (_spectrum(link, band.num_subcarriers) for link in taps)
        return Channels.per_subcarrier(
            uplink,
            downlink.conj(),  # Node k receives q_k^H x.
            unfaded.uplink_path_gain,
            unfaded.downlink_path_gain,
            unfaded.reciprocal,
            unfaded.positions,
            unfaded.server_position,
        )

    def sound(self, sounding: Sounding) -> Sequence[Estimated]:
        is_stated = self._spread_ns or self._spread not in (0, _USUAL_SPREAD)
        if is_stated and sounding.band.num_subcarriers == 1:
            raise InputError(f"{self._option} needs `num_subcarriers` above 1.")
        return super().sound(sounding)

    @property
    def is_rayleigh(self) -> bool:
        return self._is_rayleigh_as_drawn_by(Multipath)

    @property
    def _option(self) -> str:
        if self._spread_ns is None:
            return f"`delay_spread_samples` {self._spread:g}"
        return f"`delay_spread_ns` {self._spread_ns:g}"

    def _powers(self, band: Band) -> Real:
        spread = self._spread
        if self._spread_ns is not None:
            spread = 1e-9 * self._spread_ns * band.samples_per_second(self._option)
            check_number(f"{self._option}, in samples,", spread, at_most=_LARGEST_SPREAD)
        powers = delay_profile(spread)
        band.check_echoes(self._option, len(powers) - 1)
        return powers


@lru_cache(maxsize=32)
def delay_profile(spread: float) -> Real:
    """Tap powers that sum to one and fall exponentially, with exactly this spread in samples.

    >>> delay_profile(0.03).round(4).tolist()
    [0.9991, 0.0009]
    """
    if spread < 1e-8:
        return np.ones(1)
    # Endless powers r^l have the spread sqrt(r) / (1 - r). Cut short, they need a larger r.
    low, high = (2 * spread / (1 + math.sqrt(1 + 4 * spread**2))) ** 2, 1.0
    delays = np.arange(max(2, math.ceil(math.log(_TAIL) / math.log(low))))
    for _ in range(60):
        ratio = math.sqrt(low * high)
        powers = ratio**delays / np.sum(ratio**delays)
        too_wide = powers @ (delays - powers @ delays) ** 2 > spread**2
        low, high = (low, ratio) if too_wide else (ratio, high)
    powers.flags.writeable = False
    return powers


def _spectrum(taps: Complex, count: int) -> Complex:
    """`[M, K, N]`. On the subcarriers, taps that lie M samples apart look alike."""
    folded = np.zeros((count, *taps.shape[1:]), np.complex128)
    for first in range(0, len(taps), count):
        folded[: len(taps) - first] += taps[first : first + count]
    return np.fft.fftshift(np.fft.fft(folded, axis=0), axes=0)
