"""The choices of `uplink`."""

from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.aggregation.uplinks.analog import AnalogUplink
from airfl_lightning.aggregation.uplinks.codebook import CodebookUplink
from airfl_lightning.aggregation.uplinks.constellation import ConstellationUplink
from airfl_lightning.aggregation.uplinks.digital import DigitalUplink
from airfl_lightning.aggregation.uplinks.energy import EnergyUplink
from airfl_lightning.aggregation.uplinks.error_memory import ErrorMemoryUplink
from airfl_lightning.aggregation.uplinks.ideal import IdealUplink
from airfl_lightning.aggregation.uplinks.private import PrivateUplink

UPLINKS: dict[str, type[MultipleAccess]] = {
    "analog": AnalogUplink,
    "digital": DigitalUplink,
    "ideal": IdealUplink,
    "error_memory": ErrorMemoryUplink,
    "energy": EnergyUplink,
    "constellation": ConstellationUplink,
    "codebook": CodebookUplink,
    "private": PrivateUplink,
}
