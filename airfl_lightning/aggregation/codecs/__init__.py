"""The choices of `codec`."""

from airfl_lightning.aggregation.codecs.ballot import Ballot
from airfl_lightning.aggregation.codecs.level import Level
from airfl_lightning.aggregation.codecs.low_rank import TwoSidedSketch
from airfl_lightning.aggregation.codecs.message_passing import MessagePassing
from airfl_lightning.aggregation.codecs.power_iteration import PowerIteration
from airfl_lightning.aggregation.codecs.projection import Projection
from airfl_lightning.aggregation.codecs.random_k import RandomK
from airfl_lightning.aggregation.codecs.sign import Sign
from airfl_lightning.aggregation.codecs.top_k import TopK
from airfl_lightning.aggregation.stages import Codec

CODECS: dict[str, type[Codec]] = {
    "topk": TopK,
    "randk": RandomK,
    "sign": Sign,
    "ballot": Ballot,
    "projection": Projection,
    "amp": MessagePassing,
    "lowrank": TwoSidedSketch,
    "powersgd": PowerIteration,
    "level": Level,
}
