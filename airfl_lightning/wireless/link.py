"""One round's radio conditions: the true channels, what is known of them, and who can send."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.channels import ChannelModel, Channels
from airfl_lightning.wireless.channels.base import checked_draw
from airfl_lightning.wireless.radio import LinkBudget, Radio


@dataclass(frozen=True)
class Link:
    """Designs see the estimates `[K, N]`; signals travel over `channels`.

    An estimate's error has the variance `csi_error` times the path gain.
    """

    channels: Channels
    uplink_estimate: NDArray[np.complex128]
    downlink_estimate: NDArray[np.complex128]
    available: NDArray[np.bool_]
    budget: LinkBudget
    csi_error: float = 0.0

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
        shared = {name: getattr(bands[0], name) for name in ("available", "budget", "csi_error")}
        vars(self).update(shared, _bands=tuple(bands))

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


def draw_link(radio: Radio, model: ChannelModel, num_nodes: int, seed: int, round: int) -> Link:
    """Draw a round's channels and impairments.

    An estimate is the truth plus independent CN(0, csi_error * path gain) on each antenna, so
    the true channels are the same whatever the error. Reciprocal links share one estimate.
    """
    channels = checked_draw(model, num_nodes, radio.num_antennas, seed, round)
    uplink, downlink = channels.uplink, channels.downlink
    if radio.csi_error > 0:
        errors = complex_normal(generator(seed, Stream.CHANNEL_ESTIMATE, round), 2, *uplink.shape)
        if channels.reciprocal:
            errors[1] = errors[0].conj()
        uplink = uplink + np.sqrt(radio.csi_error * channels.uplink_path_gain)[:, None] * errors[0]
        downlink = (
            downlink + np.sqrt(radio.csi_error * channels.downlink_path_gain)[:, None] * errors[1]
        )
    available = np.ones(num_nodes, dtype=bool)
    if radio.dropout > 0:
        available = generator(seed, Stream.NODE_DROPOUT, round).random(num_nodes) >= radio.dropout
    return Link(channels, uplink, downlink, available, radio.budget(num_nodes), radio.csi_error)
