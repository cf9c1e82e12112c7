"""Options by their flag names: reading, checking, building objects from them, and saving.

Nothing here imports torch or Lightning until an option of theirs is looked up.
"""

from airfl_lightning.options.config_file import (
    flatten,
    read_config,
    read_yaml,
    to_yaml,
)
from airfl_lightning.options.flags import parse_flags
from airfl_lightning.options.naming import naming_flags, with_flags
from airfl_lightning.options.resolve import Options, build, resolve, with_defaults

__all__ = [
    "Options",
    "build",
    "flatten",
    "naming_flags",
    "parse_flags",
    "read_config",
    "read_yaml",
    "resolve",
    "to_yaml",
    "with_defaults",
    "with_flags",
]
