"""The choices of `downlink`."""

from airfl_lightning.aggregation.downlinks.analog import AnalogBroadcast
from airfl_lightning.aggregation.downlinks.digital import DigitalBroadcast
from airfl_lightning.aggregation.downlinks.ideal import IdealBroadcast
from airfl_lightning.aggregation.downlinks.model import ModelBroadcast
from airfl_lightning.aggregation.downlinks.one_bit import OneBitBroadcast
from airfl_lightning.aggregation.downlinks.relay import Relay
from airfl_lightning.aggregation.downlinks.tracking import TrackingBroadcast
from airfl_lightning.aggregation.stages import Broadcast

DOWNLINKS: dict[str, type[Broadcast]] = {
    "relay": Relay,
    "analog": AnalogBroadcast,
    "digital": DigitalBroadcast,
    "ideal": IdealBroadcast,
    "one_bit": OneBitBroadcast,
    "model": ModelBroadcast,
    "tracking": TrackingBroadcast,
}
