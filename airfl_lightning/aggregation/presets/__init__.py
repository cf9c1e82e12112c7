"""The choices of `aggregator`. Each only names its stages."""

from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.aggregation.presets.aircomp import AirComp, IdealDownlink
from airfl_lightning.aggregation.presets.digital import Digital
from airfl_lightning.aggregation.presets.error_free import ErrorFree
from airfl_lightning.aggregation.presets.error_memory import ErrorMemory
from airfl_lightning.aggregation.presets.tracking import Tracking

AGGREGATORS: dict[str, type[Aggregator]] = {
    "AirComp": AirComp,
    "ErrorFree": ErrorFree,
    "IdealDownlink": IdealDownlink,
    "Digital": Digital,
    "Tracking": Tracking,
    "ErrorMemory": ErrorMemory,
}
