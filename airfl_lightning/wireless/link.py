"""One round's radio conditions: the true channels, what is known of them, and who can send."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.channels import ChannelModel, Channels
from airfl_lightning.wireless.channels.base import checked_draw
from airfl_lightning.wireless.radio import LinkBudget, Radio


@dataclass(frozen=True)
class Link:
    """Designs see the estimates `[K, N]`; signals travel over `channels`."""

    channels: Channels
    uplink_estimate: NDArray[np.complex128]
    downlink_estimate: NDArray[np.complex128]
    available: NDArray[np.bool_]
    budget: LinkBudget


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
    return Link(channels, uplink, downlink, available, radio.budget(num_nodes))
