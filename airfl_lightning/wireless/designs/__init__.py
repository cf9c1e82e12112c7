"""Transceiver designs: from channel estimates and gradient statistics to b, M and a."""

from airfl_lightning.wireless.designs.broadband_truncation import BroadbandTruncation
from airfl_lightning.wireless.designs.carry_over import CarryOver
from airfl_lightning.wireless.designs.device_selection import DeviceSelection
from airfl_lightning.wireless.designs.energy_budget import EnergyBudget
from airfl_lightning.wireless.designs.fade_aware import FadeAware
from airfl_lightning.wireless.designs.matched_sum import MatchedSum
from airfl_lightning.wireless.designs.power_control import PowerControl
from airfl_lightning.wireless.designs.problem import Design
from airfl_lightning.wireless.designs.truncated_inversion import TruncatedInversion
from airfl_lightning.wireless.designs.uniform_forcing import UniformForcing, UplinkOnly

DESIGNS: dict[str, type[Design]] = {
    design.__name__: design
    for design in (
        UniformForcing,
        FadeAware,
        CarryOver,
        TruncatedInversion,
        BroadbandTruncation,
        PowerControl,
        DeviceSelection,
        EnergyBudget,
        MatchedSum,
        UplinkOnly,
    )
}
