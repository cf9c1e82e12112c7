"""The physical layer. Importing it loads neither torch, Lightning nor cvxpy."""

from airfl_lightning.wireless.beamforming import (
    SOLVERS,
    Beam,
    Solver,
    SurfaceBeam,
    max_min_beamformer,
    max_min_surface,
)
from airfl_lightning.wireless.channels import (
    CHANNELS,
    ChannelModel,
    Channels,
    FromFile,
    Multipath,
    Rayleigh,
    Rician,
    export_channels,
)
from airfl_lightning.wireless.designs import (
    DESIGNS,
    CarryOver,
    Design,
    DesignProblem,
    DeviceSelection,
    EnergyBudget,
    FadeAware,
    PowerControl,
    TruncatedInversion,
    UniformForcing,
    Uplink,
    UplinkOnly,
)
from airfl_lightning.wireless.radio import LinkBudget, Radio
from airfl_lightning.wireless.transceivers import Transceivers

__all__ = [
    "CHANNELS",
    "DESIGNS",
    "SOLVERS",
    "Beam",
    "CarryOver",
    "ChannelModel",
    "Channels",
    "Design",
    "DesignProblem",
    "DeviceSelection",
    "EnergyBudget",
    "FadeAware",
    "FromFile",
    "LinkBudget",
    "Multipath",
    "PowerControl",
    "Radio",
    "Rayleigh",
    "Rician",
    "Solver",
    "SurfaceBeam",
    "Transceivers",
    "TruncatedInversion",
    "UniformForcing",
    "Uplink",
    "UplinkOnly",
    "export_channels",
    "max_min_beamformer",
    "max_min_surface",
]
