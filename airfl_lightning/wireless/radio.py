"""The radios' settings, and the link budget in watts that follows from them."""

import copy
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Mask, Real
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.core.imports import instance_of
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.estimators import ESTIMATORS, Estimator

#: Boltzmann's constant times the 290 K at which noise figures are defined: about -174 dBm/Hz.
THERMAL_NOISE_DBW_PER_HZ = 10 * math.log10(1.380649e-23 * 290)
_SPEED_OF_LIGHT = 299_792_458

# Objects of their own, so that `is` tells a default from the same number given by the caller.
_PAPER_DBW: dict[str, Any] = {
    "server_power_dbw": float("10"),
    "node_power_dbw": float("0"),
    "server_noise_dbw": float("-50"),
    "node_noise_dbw": float("-50"),
}


@dataclass(frozen=True)
class LinkBudget:
    """Power limits and noise powers in watts; the nodes' have shape `[K]`.

    In the paper's symbols: `node_power` P_k, `server_power` P_s, `server_noise` sigma_s^2 on
    each antenna, `node_noise` sigma_k^2.
    """

    node_power: Real
    server_power: float
    server_noise: float
    node_noise: Real


@dataclass(frozen=True)
class Sounding:
    """A request for one round's channels and their estimates.

    Attributes:
        csi_error: The variance of an estimate's error, relative to the path gain.
        available: Which nodes can send, `[K]`.
        budget: The powers. Like `available`, it concerns only a model that steers its channels.
        weights: The nodes' shares of the global gradient, `[K]`, for such a model. None if equal.
        ids: With a sampler, the K of the `num_nodes` whose channels are asked for.
    """

    num_nodes: int
    num_antennas: int
    seed: int
    round: int
    band: Band
    csi_error: float
    available: Mask
    budget: LinkBudget
    weights: Real | None = None
    ids: NDArray[np.int64] | None = None

    def of(self, ids: NDArray[np.int64]) -> "Sounding":
        """The same request for some nodes only, to whom `weights` must already refer."""
        power, noise = self.budget.node_power[ids], self.budget.node_noise[ids]
        budget = replace(self.budget, node_power=power, node_noise=noise)
        return replace(self, available=self.available[ids], budget=budget, ids=ids)


@dataclass(frozen=True)
class Radio:
    """Antennas, powers and impairments. The defaults are the paper's.

    Give each level in one unit only. Its `_dbw` attribute is None if it came in another, so read
    powers from `budget`.

    Args:
        num_antennas: Antennas at the server (N).
        server_power_dbw: The server's limit on mean transmit power.
        node_power_dbw: Each node's limit on mean transmit power: one value, or a list of K.
        server_noise_dbw: Noise power on each server antenna; -inf for none.
        node_noise_dbw: Noise power at each node: one value, or a list of K; -inf for none.
        csi_error: Variance of the channel estimates' error, relative to the path gain.
        dropout: Probability that a node sends nothing in a round. It still listens.
        server_power_dbm: Instead of server_power_dbw; 30 dBm is 0 dBW.
        node_power_dbm: Instead of node_power_dbw.
        server_noise_dbm: Instead of server_noise_dbw.
        node_noise_dbm: Instead of node_noise_dbw.
        bandwidth_hz: Channel uses a second. It turns airtime and energy into seconds and joules,
            and sets the noise of a receiver that has a noise figure.
        server_noise_figure_db: Instead of server_noise_dbw: how far the noise lies above the
            thermal noise in bandwidth_hz.
        node_noise_figure_db: The same instead of node_noise_dbw: one value, or a list of K.
        num_subcarriers: OFDM subcarriers (M) on both links, each with its own channel. Powers and
            noise are totals over all of them.
        cyclic_prefix_samples: The prefix before every M samples. It must cover the echoes and the
            timing offsets, and adds to seconds and joules, so it needs bandwidth_hz. If unset, it
            is long enough and free.
        timing_offset_samples: In each round a node sends late by up to this, uniformly at random.
            A sample lasts 1 / bandwidth_hz. No estimate shows it.
        phase_error_deg: The standard deviation of the phase error with which a node sends, drawn
            in each round. No estimate shows it.
        pilots: The symbols of each pilot, on each subcarrier. Estimates then come from noisy
            pilots, which are charged. If unset, channel knowledge is free.
        estimator: How pilots become estimates: lmmse, ls, or your own Estimator as module.Name
            or file.py:Name.
        control_bits: The bits of each number of side information, which is then rounded and
            charged as a digital transfer. If unset, it is exact and free.
        speed_kmh: The nodes' speed, by which channels change between the pilots and the data.
        carrier_hz: The carrier frequency, which speed_kmh needs.
        pilot_age_ms: The time from the pilots to the data, for speed_kmh.
        uplink_snr_db: The nodes' mean SNR on one antenna, at full power and before fading. It sets
            the noise in each round, instead of server_noise_dbw.
        downlink_snr_db: The same instead of node_noise_dbw. All nodes get the same noise.

    Example:
        >>> radio = Radio(node_power_dbm=20, bandwidth_hz=1e6)
        >>> radio.budget(2).node_power.tolist()
        [0.1, 0.1]
        >>> radio.seconds_and_joules(channel_uses=5000, energy=500)
        (0.005, 0.0005)
    """

    num_antennas: int = 4
    server_power_dbw: float | None = _PAPER_DBW["server_power_dbw"]
    node_power_dbw: float | list[float] | None = _PAPER_DBW["node_power_dbw"]
    server_noise_dbw: float | None = _PAPER_DBW["server_noise_dbw"]
    node_noise_dbw: float | list[float] | None = _PAPER_DBW["node_noise_dbw"]
    csi_error: float = 0.0
    dropout: float = 0.0
    server_power_dbm: float | None = None
    node_power_dbm: float | list[float] | None = None
    server_noise_dbm: float | None = None
    node_noise_dbm: float | list[float] | None = None
    bandwidth_hz: float | None = None
    server_noise_figure_db: float | None = None
    node_noise_figure_db: float | list[float] | None = None
    num_subcarriers: int = 1
    cyclic_prefix_samples: int | None = None
    timing_offset_samples: float = 0.0
    phase_error_deg: float = 0.0
    pilots: int | None = None
    estimator: str | Estimator = "lmmse"
    control_bits: int | None = None
    speed_kmh: float | None = None
    carrier_hz: float | None = None
    pilot_age_ms: float = 10.0
    uplink_snr_db: float | None = None
    downlink_snr_db: float | None = None

    caches: ClassVar[tuple[str, ...]] = ("_estimator",)
    #: The ways to state each level, of which at most one may be given. The first has the default.
    alternatives: ClassVar[dict[str, tuple[str, ...]]] = {
        "server_power": ("server_power_dbw", "server_power_dbm"),
        "node_power": ("node_power_dbw", "node_power_dbm"),
        "server_noise": (
            "server_noise_dbw",
            "server_noise_dbm",
            "server_noise_figure_db",
            "uplink_snr_db",
        ),
        "node_noise": (
            "node_noise_dbw",
            "node_noise_dbm",
            "node_noise_figure_db",
            "downlink_snr_db",
        ),
    }

    def __post_init__(self) -> None:
        check_count("num_antennas", self.num_antennas)
        limits.ANTENNAS.check("num_antennas", self.num_antennas)
        check_number("csi_error", self.csi_error, at_least=0)
        check_number("dropout", self.dropout, at_least=0, below=1)
        if self.bandwidth_hz is not None:
            check_number("bandwidth_hz", self.bandwidth_hz, at_least=1, at_most=1e15)
        for level, (in_dbw, *others) in self.alternatives.items():
            replaced = any(getattr(self, name) is not None for name in others)
            if replaced and getattr(self, in_dbw) is _PAPER_DBW[in_dbw]:
                object.__setattr__(self, in_dbw, None)
            self._check_level(self._stated(level))
        self._check_ofdm()
        self._check_overheads()

    def __getstate__(self) -> dict[str, Any]:
        # Stored runs hold a checksum of this state, made before the later fields existed.
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        later = list(state)[list(state).index("phase_error_deg") + 1 :]
        return {n: v for n, v in state.items() if n not in later or v != getattr(Radio, n)}

    @property
    def sends_pilots(self) -> bool:
        """Whether estimates come from pilots, paid for or not."""
        return self.pilots is not None or self.speed_kmh is not None

    @property
    def ageing(self) -> float:
        """The correlation of a channel at the pilots with the same at the data: J0(2 pi f_D t)."""
        if not (self.speed_kmh and self.carrier_hz):
            return 1.0
        from scipy.special import j0

        doppler_hz = self.speed_kmh / 3.6 * self.carrier_hz / _SPEED_OF_LIGHT
        return float(j0(2 * math.pi * doppler_hz * self.pilot_age_ms / 1000))

    def make_estimator(self) -> Estimator:
        """The object behind `estimator`, made anew so that no round depends on an earlier one."""
        return copy.deepcopy(self._estimator)

    @cached_property
    def _estimator(self) -> Estimator:
        found: Estimator = instance_of(Estimator, ESTIMATORS, "estimator", self.estimator)
        return found

    @property
    def band(self) -> Band:
        """The subcarriers, as a channel model needs to know them."""
        prefix = self.cyclic_prefix_samples
        for_echoes = None if prefix is None else prefix - self.timing_offset_samples
        return Band(self.num_subcarriers, self.bandwidth_hz, for_echoes)

    def sounding(
        self, num_nodes: int, seed: int, round: int, weights: Real | None = None
    ) -> Sounding:
        """What these radios ask of a channel model in a round. It draws who drops out."""
        budget = self.budget(num_nodes)
        if self.num_subcarriers > 1:
            limits.check_channels(num_nodes, self.num_antennas, self.num_subcarriers)
        available = np.ones(num_nodes, dtype=bool)
        if self.dropout > 0:
            available = (
                generator(seed, Stream.NODE_DROPOUT, round).random(num_nodes) >= self.dropout
            )
        return Sounding(
            num_nodes,
            self.num_antennas,
            seed,
            round,
            self.band,
            self.csi_error,
            available,
            budget,
            weights,
        )

    def budget(self, num_nodes: int) -> LinkBudget:
        """The powers in watts for K nodes.

        A noise that is given as an SNR is NaN here. A round's `link.budget` has its value.
        """
        limits.NODES.check("num_nodes", num_nodes)
        return LinkBudget(
            node_power=self._watts("node_power", num_nodes),
            server_power=self._watts("server_power", 1).item(),
            server_noise=self._watts("server_noise", 1).item(),
            node_noise=self._watts("node_noise", num_nodes),
        )

    def with_noise(self, sounding: Sounding, uplink_gain: Real, downlink_gain: Real) -> Sounding:
        """The sounding, with the noise that each stated SNR means at these path gains `[K]`."""
        budget = sounding.budget
        if self.uplink_snr_db is not None:
            powers = self._watts("node_power", len(uplink_gain))  # Not only a cohort's.
            noise = _noise_at(self.uplink_snr_db, powers * uplink_gain)
            budget = replace(budget, server_noise=noise)
        if self.downlink_snr_db is not None:
            noise = _noise_at(self.downlink_snr_db, budget.server_power * downlink_gain)
            budget = replace(budget, node_noise=np.full(len(budget.node_noise), noise))
        return replace(sounding, budget=budget)

    def seconds_and_joules(self, channel_uses: float, energy: float) -> tuple[float, float] | None:
        """Airtime, and energy in watts times channel uses, in SI units; None without a bandwidth.

        A complex channel use lasts `1 / bandwidth_hz`, plus its share of the cyclic prefix.
        """
        if self.bandwidth_hz is None:
            return None
        rate = self.bandwidth_hz / (1 + (self.cyclic_prefix_samples or 0) / self.num_subcarriers)
        return channel_uses / rate, energy / rate

    def _check_overheads(self) -> None:
        if self.pilots is not None:
            check_count("pilots", self.pilots)
            check_number("pilots", self.pilots, at_most=1e12)
        if self.control_bits is not None:
            check_count("control_bits", self.control_bits, minimum=8)
            check_number("control_bits", self.control_bits, at_most=64)
        if self.speed_kmh is not None:
            check_number("speed_kmh", self.speed_kmh, at_least=0, at_most=1e5)
        check_number("pilot_age_ms", self.pilot_age_ms, above=0, at_most=1e9)
        if self.carrier_hz is not None:
            check_number("carrier_hz", self.carrier_hz, above=0, at_most=1e15)
        if (self.speed_kmh is None) != (self.carrier_hz is None):
            raise InputError("`speed_kmh` and `carrier_hz` set the Doppler shift: give both.")
        if self.speed_kmh is None and self.pilot_age_ms != Radio.pilot_age_ms:
            raise InputError("`pilot_age_ms` needs `speed_kmh` and `carrier_hz`.")
        self.make_estimator()
        if self.sends_pilots:
            if self.csi_error:
                cause = "`pilots`" if self.pilots else "`speed_kmh`"
                raise InputError(
                    f"`csi_error` and {cause} both set the estimates' error: give one."
                )
        elif self.estimator != Radio.estimator:
            raise InputError("`estimator` needs `pilots` or `speed_kmh`.")

    def _check_ofdm(self) -> None:
        count, prefix = self.num_subcarriers, self.cyclic_prefix_samples
        check_count("num_subcarriers", count)
        limits.SUBCARRIERS.check("num_subcarriers", count)
        check_number("phase_error_deg", self.phase_error_deg, at_least=0, at_most=360)
        check_number("timing_offset_samples", offset := self.timing_offset_samples, at_least=0)
        if prefix is not None:
            check_count("cyclic_prefix_samples", prefix, minimum=0)
        for name, samples in (("cyclic_prefix_samples", prefix), ("timing_offset_samples", offset)):
            if samples and count == 1:
                raise InputError(f"`{name}` needs `num_subcarriers` above 1.")
            if samples and samples > count:
                raise InputError(f"`{name}` is longer than a symbol of `num_subcarriers` {count}.")
        if prefix and self.bandwidth_hz is None:
            raise InputError(
                "`cyclic_prefix_samples` needs `bandwidth_hz`: its cost is in seconds and joules."
            )
        if prefix is not None and offset > prefix:
            raise InputError(
                f"`timing_offset_samples` {offset:g} lies outside `cyclic_prefix_samples` "
                f"{prefix}, and interference between symbols is not simulated."
            )

    def _stated(self, level: str) -> str:
        """The one argument that gives a level."""
        names = self.alternatives[level]
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"`{given[0]}` and `{given[1]}` set the same thing: give only one.")
        if not given:
            raise InputError(f"Give one of {', '.join(f'`{name}`' for name in names)}.")
        return given[0]

    def _check_level(self, name: str) -> None:
        is_figure, values = name.endswith("figure_db"), getattr(self, name)
        if (name.startswith("server") or name.endswith("snr_db")) and np.ndim(values):
            raise InputError(f"`{name}` must be one number, not {values!r}.")
        lowest = 0 if is_figure else -limits.LEVEL_DB
        for value in np.ravel(values).tolist():
            if is_figure or "noise" not in name or value != -math.inf:
                check_number(name, value, at_least=lowest, at_most=limits.LEVEL_DB)
        if is_figure and self.bandwidth_hz is None:
            raise InputError(f"`{name}` needs `bandwidth_hz` to set the noise.")

    def _watts(self, level: str, count: int) -> Real:
        for name in self.alternatives[level]:
            if (stated := getattr(self, name)) is not None:
                break
        levels_dbw = np.asarray(stated, dtype=np.float64)
        if name.endswith("snr_db"):
            return np.full(count, math.nan)
        if name.endswith("dbm"):
            levels_dbw = levels_dbw - 30
        elif name.endswith("figure_db") and self.bandwidth_hz is not None:
            levels_dbw = levels_dbw + THERMAL_NOISE_DBW_PER_HZ + 10 * math.log10(self.bandwidth_hz)
        if levels_dbw.shape not in ((), (count,)):
            raise InputError(
                f"`{name}` lists {levels_dbw.size} values for {count} nodes: "
                "give one number, or one for each node."
            )
        return np.full(count, 10 ** (levels_dbw / 10))


def _noise_at(snr_db: float, signal: Real) -> float:
    """The one noise power that the nodes' signals exceed by `snr_db`, as a mean in dB."""
    return float(10 ** (np.log10(signal).mean() - snr_db / 10))
