"""Channel models: where each round's uplink and downlink coefficients come from."""

from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.channels.base import ChannelModel, Channels
from airfl_lightning.wireless.channels.export import export_channels
from airfl_lightning.wireless.channels.fading import Rayleigh, Rician
from airfl_lightning.wireless.channels.from_file import FromFile
from airfl_lightning.wireless.channels.multipath import Multipath
from airfl_lightning.wireless.channels.phases import SurfacePhases
from airfl_lightning.wireless.channels.surface import Surface
from airfl_lightning.wireless.channels.surface_from_file import SurfaceFromFile
from airfl_lightning.wireless.channels.three_gpp import Sionna

CHANNELS: dict[str, type[ChannelModel]] = {
    "Rician": Rician,
    "Rayleigh": Rayleigh,
    "Multipath": Multipath,
    "Sionna": Sionna,
    "Surface": Surface,
    "FromFile": FromFile,
    "SurfaceFromFile": SurfaceFromFile,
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
    "Sionna",
    "Surface",
    "SurfaceFromFile",
    "SurfacePhases",
    "export_channels",
]
