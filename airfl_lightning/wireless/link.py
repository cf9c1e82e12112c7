"""One round's radio conditions: the true channels, what is known of them, and who can send."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import ChannelModel, Channels
from airfl_lightning.wireless.radio import LinkBudget, Radio
from airfl_lightning.wireless.synchronisation import desynchronised


@dataclass(frozen=True)
class Link:
    """Designs see the estimates `[K, N]`; signals travel over `channels`.

    An estimate's error has the variance `csi_error` times the path gain. `rayleigh` is the
    channel model's `is_rayleigh`.
    """

    channels: Channels
    uplink_estimate: NDArray[np.complex128]
    downlink_estimate: NDArray[np.complex128]
    available: NDArray[np.bool_]
    budget: LinkBudget
    csi_error: float = 0.0
    rayleigh: bool = False

    @property
    def bands(self) -> tuple["Link", ...]:
        """The flat links that it consists of, one for each subcarrier."""
        return (self,)


class BroadbandLink(Link):
    """Subcarriers that share `available` and `budget`, and each have their own channels.

    A subcarrier has an M-th of the band's power and noise, and its symbols last M times as long.
    So it works like a flat link with the whole band's `budget`.
    """

    _bands: tuple[Link, ...]

    def __init__(self, bands: Sequence[Link]) -> None:
        shared = ("available", "budget", "csi_error", "rayleigh")
        vars(self).update({name: getattr(bands[0], name) for name in shared}, _bands=tuple(bands))

    @property
    def bands(self) -> tuple[Link, ...]:
        return self._bands

    def __getattr__(self, name: str) -> Any:
        if name in ("channels", "uplink_estimate", "downlink_estimate"):
            raise InputError(
                f"With `num_subcarriers` {len(self.bands)}, there is no one link.{name}: only "
                "links and designs run on each subcarrier. Anything else must read link.bands."
            )
        raise AttributeError(name)

    def __repr__(self) -> str:
        return f"BroadbandLink({len(self.bands)} subcarriers)"


def draw_link(
    radio: Radio,
    model: ChannelModel,
    num_nodes: int,
    seed: int,
    round: int,
    weights: NDArray[np.float64] | None = None,
) -> Link:
    """Draw a round's channels and impairments. A flat band's subcarriers are one and the same.

    `weights` are the nodes' shares of the global gradient, by which a surface is steered.
    """
    sounding = radio.sounding(num_nodes, seed, round, weights)
    known = model.sound(sounding)
    true = desynchronised([estimated.channels for estimated in known], radio, seed, round)
    shared = sounding.available, sounding.budget, radio.csi_error, model.is_rayleigh
    bands = [
        Link(channels, uplink, downlink, *shared)
        for channels, (_, uplink, downlink) in zip(true, cycle(known))
    ]
    if radio.num_subcarriers == 1:
        return bands[0]
    return BroadbandLink(bands * (radio.num_subcarriers // len(bands)))


def check_link(radio: Radio, model: ChannelModel, num_nodes: int, seed: int, rounds: int) -> None:
    """Raise `InputError` now if `draw_link` would in one of these rounds."""
    radio.budget(num_nodes)
    model.check(num_nodes, radio.num_antennas, seed, rounds)
    draw_link(radio, model, num_nodes, seed, 1)
