"""The choices of `aggregator`. Each only names its stages.

All are called alike: `Preset(radio, option=value, ...)`. The radio may be left out. The keywords
are the preset's own options, and `Scheme`'s `channel`, `design`, `solver`, `seed` and `pack`.
"""

from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.aggregation.presets.aircomp import AirComp, IdealDownlink
from airfl_lightning.aggregation.presets.blind import Blind
from airfl_lightning.aggregation.presets.compressed import Compressed
from airfl_lightning.aggregation.presets.digital import Digital
from airfl_lightning.aggregation.presets.error_free import ErrorFree
from airfl_lightning.aggregation.presets.error_memory import ErrorMemory
from airfl_lightning.aggregation.presets.low_rank import LowRank, PowerSGD
from airfl_lightning.aggregation.presets.private import Private
from airfl_lightning.aggregation.presets.robust import Robust
from airfl_lightning.aggregation.presets.tracking import Tracking
from airfl_lightning.aggregation.presets.votes import EnergyVote, OneBit

AGGREGATORS: dict[str, type[Aggregator]] = {
    "AirComp": AirComp,
    "ErrorFree": ErrorFree,
    "IdealDownlink": IdealDownlink,
    "Digital": Digital,
    "Tracking": Tracking,
    "ErrorMemory": ErrorMemory,
    "Compressed": Compressed,
    "LowRank": LowRank,
    "PowerSGD": PowerSGD,
    "OneBit": OneBit,
    "EnergyVote": EnergyVote,
    "Blind": Blind,
    "Private": Private,
    "Robust": Robust,
}
