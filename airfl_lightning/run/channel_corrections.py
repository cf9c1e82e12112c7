"""Which runs the corrections to the channel models concern."""

from typing import Any

import numpy as np

from airfl_lightning.options import Options, build
from airfl_lightning.wireless import CHANNELS, DESIGNS, Rician, Sionna
from airfl_lightning.wireless.channels.steered import Steered


def steers_for_unequal_shares(channel: object, shares: Any) -> bool:
    """Whether there is a surface, and the nodes' shares of the data differ."""
    return isinstance(channel, Steered) and bool(np.ptp(shares) > 0)


def has_huge_surface(options: Options) -> bool:
    """Whether a surface has more than 4,096 elements whose phases are not random."""
    if options.get("channel.phases") == "random" or not isinstance(c := _channel(options), Steered):
        return False
    scene = c.scene(options["data.num_nodes"], build(options, "radio").num_antennas, 0, 1)
    return scene.uplink.node_to_surface.shape[1] > 4096


def has_walls_below_6_ghz(options: Options) -> bool:
    """Whether Sionna puts nodes indoors at a carrier where it has an older model of walls."""
    channel = _channel(options)
    return isinstance(channel, Sionna) and channel._indoor > 0 and channel._carrier_hz < 6e9


def asks_if_own_class_is_rayleigh(options: Options) -> bool:
    """Whether a user's subclass has Rayleigh fading, under a design that may ask for that."""
    design = options.get("design")
    if design in DESIGNS and design != "BroadbandTruncation":
        return False
    channel = _channel(options)
    is_own = type(channel) not in CHANNELS.values()
    return is_own and isinstance(channel, Rician) and channel.is_rayleigh


def _channel(options: Options) -> object:
    # No correction concerns `FromFile`, and building it would read the file.
    return None if options.get("channel") in (None, "FromFile") else build(options, "channel")
