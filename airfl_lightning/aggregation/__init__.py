"""From K local gradients `[K, d]` to K received global gradients. Imports no Lightning."""

from airfl_lightning.aggregation.attacks import ATTACKS, Attack
from airfl_lightning.aggregation.auditing.findings import Finding
from airfl_lightning.aggregation.auditing.replays import audit
from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.aggregation.codecs import CODECS
from airfl_lightning.aggregation.contract import ContractError, check_contract
from airfl_lightning.aggregation.downlinks import DOWNLINKS
from airfl_lightning.aggregation.gradients import Aggregate, LocalGradients
from airfl_lightning.aggregation.groupings import GROUPINGS
from airfl_lightning.aggregation.presets import AGGREGATORS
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
from airfl_lightning.aggregation.radio_aggregator import RadioAggregator
from airfl_lightning.aggregation.rules import RULES
from airfl_lightning.aggregation.samplers import SAMPLERS, Population, Sampler
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.servers import SERVERS
from airfl_lightning.aggregation.stages import (
    Broadcast,
    Codec,
    Grouping,
    MultipleAccess,
    Rule,
    Server,
)
from airfl_lightning.aggregation.uplinks import UPLINKS
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer

#: A link's context is like any other.
LinkContext = Context

__all__ = [
    "AGGREGATORS",
    "ATTACKS",
    "CODECS",
    "DOWNLINKS",
    "GROUPINGS",
    "RULES",
    "SAMPLERS",
    "SERVERS",
    "UPLINKS",
    "Aggregate",
    "Aggregator",
    "AirComp",
    "Attack",
    "Blind",
    "Broadcast",
    "Codec",
    "Compressed",
    "Context",
    "ContractError",
    "Digital",
    "EnergyVote",
    "ErrorFree",
    "ErrorMemory",
    "ExpectedError",
    "Finding",
    "Grouping",
    "IdealDownlink",
    "LinkContext",
    "LocalGradients",
    "LowRank",
    "MultipleAccess",
    "OneBit",
    "Population",
    "PowerSGD",
    "Private",
    "RadioAggregator",
    "Robust",
    "Rule",
    "Sampler",
    "Scheme",
    "Server",
    "Tracking",
    "Transfer",
    "audit",
    "check_contract",
]
