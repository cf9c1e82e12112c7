"""The classes and functions that a run's options name."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.options import Options, PythonObject
from airfl_lightning.options.python_object import NAMING_CODE
from airfl_lightning.options.sections import PLUGINS


def named_code(options: Options) -> list[Any]:
    """Import them all. What fails is reported when it is built."""
    return [
        code
        for option, value in options.items()
        if option in PLUGINS or option in NAMING_CODE
        for code in _code_in(option, value)
    ]


def _code_in(option: str, value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _code_in(option, item)
    elif isinstance(value, dict):
        yield from _code_in(option, value.get("class_path"))
    elif isinstance(value, PythonObject):
        yield value.kind
    elif isinstance(value, str) and (".py:" in value or not os.path.exists(value)):
        with suppress(InputError):  # A built-in choice, for one.
            yield import_object(f"--{option}", value)
