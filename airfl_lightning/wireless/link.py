"""What the radios know in one round: estimates of the channels, powers, and who can send."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

from airfl_lightning.core.arrays import Complex, Mask, Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import ChannelModel
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.radio import LinkBudget, Radio
from airfl_lightning.wireless.synchronisation import desynchronised


@dataclass(frozen=True)
class Link:
    """One flat link, with a row for each node. Its arrays are read-only.

    Attributes:
        uplink_estimate: Estimates of h_k, `[K, N]`.
        downlink_estimate: Estimates of q_k, `[K, N]`.
        uplink_path_gain: The mean of |h|^2 on one antenna; `downlink_path_gain` likewise.
        available: Which nodes can send in this round.
        budget: Power limits and noise powers.
        csi_error: The variance of the estimates' error, relative to the path gain.
        rayleigh: The channel model's `is_rayleigh`.
    """

    uplink_estimate: Complex
    downlink_estimate: Complex
    uplink_path_gain: Real
    downlink_path_gain: Real
    available: Mask
    budget: LinkBudget
    csi_error: float = 0.0
    rayleigh: bool = False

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
        return self.bands[0].uplink_estimate.shape[1]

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
        shared = {name: v for name, v in vars(bands[0]).items() if "estimate" not in name}
        for name in ("uplink_path_gain", "downlink_path_gain"):
            shared[name] = sum(getattr(band, name) for band in bands) / len(bands)
        vars(self).update(shared, _bands=tuple(bands))

    @property
    def bands(self) -> tuple[Link, ...]:
        return self._bands

    def __getattr__(self, name: str) -> Any:
        if name in ("uplink_estimate", "downlink_estimate"):
            raise InputError(
                f"With `num_subcarriers` {len(self.bands)}, there is no one link.{name}: only "
                "links and designs run on each subcarrier. Anything else must read link.bands."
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
) -> Conditions:
    """Draw a round's channels and impairments. A flat band's subcarriers are one and the same.

    `weights` are the nodes' shares of the global gradient, by which a surface is steered.
    """
    sounding = radio.sounding(num_nodes, seed, round, weights)
    known = model.sound(sounding)
    true = desynchronised([estimated.channels for estimated in known], radio, seed, round)
    budget = sounding.budget
    shared = sounding.available, budget, radio.csi_error, model.is_rayleigh
    bands = [
        Link(uplink, downlink, channels.uplink_path_gain, channels.downlink_path_gain, *shared)
        for channels, (_, uplink, downlink) in zip(true, cycle(known))
    ]
    # Power and errors are judged against these same arrays.
    estimates = [estimate for _, *both in known for estimate in both]
    for array in (*estimates, sounding.available, budget.node_power, budget.node_noise):
        array.flags.writeable = False
    repeats = radio.num_subcarriers // len(bands)
    link = bands[0] if radio.num_subcarriers == 1 else BroadbandLink(bands * repeats)
    return Conditions(link, Oracle(tuple(true) * repeats))


def check_link(radio: Radio, model: ChannelModel, num_nodes: int, seed: int, rounds: int) -> None:
    """Raise `InputError` now if `draw_conditions` would in one of these rounds."""
    radio.budget(num_nodes)
    model.check(num_nodes, radio.num_antennas, seed, rounds)
    draw_conditions(radio, model, num_nodes, seed, 1)
