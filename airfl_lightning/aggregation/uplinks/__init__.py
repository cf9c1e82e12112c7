"""The choices of `uplink`."""

from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.aggregation.uplinks.analog import AnalogUplink
from airfl_lightning.aggregation.uplinks.digital import DigitalUplink
from airfl_lightning.aggregation.uplinks.error_memory import ErrorMemoryUplink
from airfl_lightning.aggregation.uplinks.ideal import IdealUplink

UPLINKS: dict[str, type[MultipleAccess]] = {
    "analog": AnalogUplink,
    "digital": DigitalUplink,
    "ideal": IdealUplink,
    "error_memory": ErrorMemoryUplink,
}
