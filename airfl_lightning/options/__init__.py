"""Options by their flag names: reading, checking, building objects from them, and saving.

Nothing here imports torch or Lightning until an option of theirs is looked up.
"""

from airfl_lightning.options.config_file import (
    flatten,
    naming_files,
    read_config,
    read_yaml,
    to_yaml,
)
from airfl_lightning.options.flags import parse_flags
from airfl_lightning.options.keywords import from_keywords
from airfl_lightning.options.naming import naming_flags, with_flags
from airfl_lightning.options.python_object import (
    PythonObject,
    capture,
    python_objects,
    replay_notice,
)
from airfl_lightning.options.resolve import Options, build, resolve, with_defaults

__all__ = [
    "Options",
    "PythonObject",
    "build",
    "capture",
    "flatten",
    "from_keywords",
    "naming_files",
    "naming_flags",
    "parse_flags",
    "python_objects",
    "read_config",
    "read_yaml",
    "replay_notice",
    "resolve",
    "to_yaml",
    "with_defaults",
    "with_flags",
]
