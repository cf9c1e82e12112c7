"""What the radios know in one round: estimates of the channels, powers, and who can send."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.arrays import Complex, Mask, Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import ChannelModel, Channels
from airfl_lightning.wireless.channels.base import Estimated, mean_path_gains
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.pilots import PilotRound
from airfl_lightning.wireless.radio import LinkBudget, Radio, Sounding
from airfl_lightning.wireless.synchronisation import desynchronised


@dataclass(frozen=True)
class Link:
    """One flat link, with a row for each node. Its arrays are read-only.

    With `radio.pilots`, reading an estimate is what makes the round pay for its pilots.

    Attributes:
        uplink_path_gain: The mean of |h|^2 on one antenna; `downlink_path_gain` likewise.
        uplink_variance: That of an entry's estimation error; `downlink_variance` likewise.
        available: Which nodes can send in this round.
        budget: Power limits and noise powers.
        csi_error: The nodes' mean of `uplink_variance` over the path gain.
        rayleigh: Whether the estimates are known to be Rayleigh, and fresh in each round.
        reciprocal: Whether both directions are one link.
        used: What has been read: uplink, downlink, and the summed pilot with its power.
    """

    _uplink: Complex
    _downlink: Complex
    uplink_path_gain: Real
    downlink_path_gain: Real
    uplink_variance: Real
    downlink_variance: Real
    available: Mask
    budget: LinkBudget
    csi_error: float = 0.0
    rayleigh: bool = False
    reciprocal: bool = False
    _shrunk: bool = False
    _summed: Callable[[Real], Complex] | None = None
    used: dict[str, float] = field(default_factory=dict)
    _slot: str = ""

    @property
    def uplink_estimate(self) -> Complex:
        """Estimates of h_k, `[K, N]`."""
        self.used["uplink"] = 1
        return self._uplink

    @property
    def downlink_estimate(self) -> Complex:
        """Estimates of q_k, `[K, N]`."""
        self.used["downlink"] = 1
        return self._downlink

    @property
    def uplink_estimate_gain(self) -> Real:
        """The mean of |estimate|^2 on one antenna, by which to tell a fade."""
        return self.uplink_path_gain + (-1 if self._shrunk else 1) * self.uplink_variance

    def summed_estimate(self, amplitudes: Real) -> Complex:
        """An estimate `[N]` of sum_k amplitude_k h_k, from one pilot that all send at once."""
        if self._summed is None or not amplitudes.any():
            return amplitudes @ self._uplink
        scale = 1 / np.max(np.abs(amplitudes) / np.sqrt(self.budget.node_power))
        pilot = f"sum {self._slot}{amplitudes.tobytes().hex()}"
        self.used[pilot] = float(scale**2 * amplitudes @ amplitudes)
        estimate: Complex = self._summed(scale * amplitudes) / scale
        return estimate

    def among(self, rows: NDArray[np.int64], slot: str) -> "Link":
        """The link of these nodes in a slot of that name. What it reads, this link has `used`."""
        names = [f"{way}link_{of}" for way in ("up", "down") for of in ("path_gain", "variance")]
        taken = {n: getattr(self, n)[rows] for n in ("_uplink", "_downlink", "available", *names)}
        power, noise = self.budget.node_power[rows], self.budget.node_noise[rows]
        for array in (*taken.values(), power, noise):
            array.flags.writeable = False
        summed, nodes = self._summed, self.num_nodes
        places = np.arange(nodes) == rows[:, None] if summed else np.zeros(0)
        return replace(
            self,
            **taken,
            budget=replace(self.budget, node_power=power, node_noise=noise),
            _summed=summed and (lambda amplitudes: summed(amplitudes @ places)),
            _slot=slot,
        )

    @property
    def bands(self) -> tuple["Link", ...]:
        """The flat links that it consists of, one for each subcarrier."""
        return (self,)

    @property
    def num_nodes(self) -> int:
        """K."""
        return len(self.available)

    @property
    def num_antennas(self) -> int:
        """N."""
        return self.bands[0]._uplink.shape[1]

    @property
    def channels(self) -> Any:
        """Refused, so that no stage takes the true channels for their estimates."""
        raise InputError(
            "No radio knows link.channels. Use link.uplink_estimate, link.uplink_path_gain or "
            "link.num_antennas. The true channels are context.oracle.channels."
        )


class BroadbandLink(Link):
    """Subcarriers that share `available` and `budget`, and each have their own channels.

    A subcarrier has an M-th of the band's power and noise, and its symbols last M times as long.
    So it works like a flat link with the whole band's `budget`.
    """

    _bands: tuple[Link, ...]

    def __init__(self, bands: Sequence[Link]) -> None:
        same = ("available", "budget", "csi_error", "rayleigh", "reciprocal", "_shrunk")
        shared = {name: getattr(bands[0], name) for name in same}
        for name in ("path_gain", "variance"):
            for figure in (f"uplink_{name}", f"downlink_{name}"):
                shared[figure] = np.mean([getattr(band, figure) for band in bands], axis=0)
        vars(self).update(shared, _bands=tuple(bands), _summed=None, used={})

    @property
    def bands(self) -> tuple[Link, ...]:
        return self._bands

    def among(self, rows: NDArray[np.int64], slot: str) -> Link:
        return BroadbandLink([band.among(rows, slot) for band in self._bands])

    def __getattr__(self, name: str) -> Any:
        if name in ("_uplink", "_downlink"):
            raise InputError(
                f"With `num_subcarriers` {len(self.bands)}, there is no one "
                f"link.{name[1:]}_estimate: only links and designs run on each subcarrier. "
                "Anything else must read link.bands."
            )
        raise AttributeError(name)

    def __repr__(self) -> str:
        return f"BroadbandLink({len(self.bands)} subcarriers)"


class Conditions(NamedTuple):
    """One round's radio conditions, as they are known and as they are."""

    link: Link
    oracle: Oracle


def draw_conditions(
    radio: Radio,
    model: ChannelModel,
    num_nodes: int,
    seed: int,
    round: int,
    weights: Real | None = None,
    ids: NDArray[np.int64] | None = None,
) -> Conditions:
    """Draw a round's channels and impairments. A flat band's subcarriers are one and the same.

    `weights` are the nodes' shares of the global gradient, by which a surface is steered.
    With `ids`, the link has only those of the nodes, whose channels are as among all.
    """
    sounding = radio.sounding(num_nodes, seed, round, weights)
    if radio.sends_pilots and model.is_steered:
        raise InputError(
            "`pilots` and `speed_kmh` do not cover a surface, whose phases need estimates of each "
            "element's path. Use `csi_error`."
        )
    sounding = sounding if ids is None else sounding.of(ids)
    known = model.sound(sounding)
    if len(known[0].uplink) != len(sounding.available):
        raise InputError(
            f"`channel` {type(model).__name__}: `sound` must give a row for each of sounding.ids."
        )
    drawn = [estimated.channels for estimated in known]
    if radio.uplink_snr_db is not None or radio.downlink_snr_db is not None:
        # All nodes set the noise, or choosing strong ones would gain nothing.
        gains = mean_path_gains(drawn) if ids is None else model.all_path_gains(sounding)
        sounding = radio.with_noise(sounding, *gains)
    true = desynchronised(drawn, radio, seed, round)
    if radio.sends_pilots:
        bands = _from_pilots(PilotRound(radio, sounding, drawn), drawn, sounding)
    else:
        bands = [_as_stated(estimated, sounding, model.is_rayleigh) for estimated in known]
    # Power and errors are judged against these same arrays.
    budget, estimates = (
        sounding.budget,
        [e for band in bands for e in (band._uplink, band._downlink)],
    )
    for array in (*estimates, sounding.available, budget.node_power, budget.node_noise):
        array.flags.writeable = False
    count = radio.num_subcarriers
    link = bands[0] if count == 1 else BroadbandLink(bands * (count // len(bands)))
    return Conditions(link, Oracle(tuple(true) * (count // len(true))))


def _as_stated(known: Estimated, sounding: Sounding, rayleigh: bool) -> Link:
    true, error = known.channels, sounding.csi_error
    up, down = true.uplink_path_gain, true.downlink_path_gain
    shared = sounding.available, sounding.budget, error, rayleigh, true.reciprocal
    return Link(known.uplink, known.downlink, up, down, error * up, error * down, *shared)


def _from_pilots(pilots: PilotRound, drawn: Sequence[Channels], sounding: Sounding) -> list[Link]:
    (up, up_variance), (down, down_variance) = pilots.both_directions()
    summed = lru_cache(lambda amplitudes: pilots.summed(np.frombuffer(amplitudes)))

    def on_band(band: int, amplitudes: Real) -> Complex:
        estimate: Complex = summed(amplitudes.tobytes())[band]
        return estimate

    return [
        Link(
            *(up[band], down[band], true.uplink_path_gain, true.downlink_path_gain),
            *(up_variance[band], down_variance[band], sounding.available, sounding.budget),
            csi_error=float(np.mean(up_variance[band] / true.uplink_path_gain)),
            reciprocal=true.reciprocal,
            _shrunk=pilots.shrinks,
            _summed=partial(on_band, band),
        )
        for band, true in zip(range(len(up)), cycle(drawn))
    ]


def check_link(
    radio: Radio, model: ChannelModel, num_nodes: int, seed: int, rounds: int, population: int = 0
) -> None:
    """Raise `InputError` now if `draw_conditions` would in one of these rounds."""
    everyone, ids = population or num_nodes, np.arange(num_nodes) if population else None
    radio.budget(everyone)
    model.check(everyone, radio.num_antennas, seed, rounds)
    draw_conditions(radio, model, everyone, seed, 1, ids=ids)
