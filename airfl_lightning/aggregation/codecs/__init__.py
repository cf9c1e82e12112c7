"""The choices of `codec`."""

from airfl_lightning.aggregation.stages import Codec

CODECS: dict[str, type[Codec]] = {}
