"""Channel models: where each round's uplink and downlink coefficients come from."""

from airfl_lightning.wireless.channels.band import Band
from airfl_lightning.wireless.channels.base import ChannelModel, Channels
from airfl_lightning.wireless.channels.export import export_channels
from airfl_lightning.wireless.channels.fading import Rayleigh, Rician
from airfl_lightning.wireless.channels.from_file import FromFile
from airfl_lightning.wireless.channels.multipath import Multipath

CHANNELS: dict[str, type[ChannelModel]] = {
    "Rician": Rician,
    "Rayleigh": Rayleigh,
    "Multipath": Multipath,
    "FromFile": FromFile,
}

__all__ = [
    "CHANNELS",
    "Band",
    "ChannelModel",
    "Channels",
    "FromFile",
    "Multipath",
    "Rayleigh",
    "Rician",
    "export_channels",
]
