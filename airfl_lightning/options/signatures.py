"""Turning a constructor's arguments into typed, documented options."""

import inspect
import reprlib
import typing
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import yaml_text
from airfl_lightning.options.python_object import PythonObject, objects_in
from airfl_lightning.options.type_hints import describe_type, fit

REQUIRED = inspect.Parameter.empty
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200


class FlagText(str):
    """A value from the command line, whose meaning depends on the option's type."""


@dataclass(frozen=True)
class Argument:
    """One argument's type hint and default, which may be `REQUIRED`."""

    hint: Any = Any
    default: Any = None

    def convert(self, option: str, value: Any) -> Any:
        """The value as the hinted type. Text that an option takes as text stays as typed."""
        if any(objects_in(value)):  # Only its constructor can judge an object.
            return value
        try:
            readings = _readings(value)
        except InputError as error:
            raise InputError(f"--{option}: {error}") from error
        for candidate in readings:
            if candidate is None and self.default is None:  # As in `rate: float = None`.
                return None
            with suppress(ValueError):
                return fit(self.hint, candidate)
        given = "it has no value" if value is True else f"not {_BRIEF.repr(value)}"
        raise InputError(f"--{option} must be {describe_type(self.hint)}, {given}.")


@dataclass(frozen=True)
class Signature:
    """A constructor's named arguments, and whether it passes other keywords on."""

    arguments: dict[str, Argument]
    open_ended: bool


@lru_cache(maxsize=1024)
def signature(target: Callable[..., Any]) -> Signature:
    """The arguments of a function or class, following `**kwargs` into base classes."""
    arguments: dict[str, Argument] = {}
    open_ended = False
    for function in constructors(target):
        try:
            hints = typing.get_type_hints(function)
        except (NameError, TypeError):
            hints = {}
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except ValueError:  # A built-in function need not have one.
            parameters = []
        for p in parameters[1:] if inspect.isclass(target) else parameters:
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
                arguments.setdefault(p.name, Argument(hints.get(p.name, Any), p.default))
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)
        if not open_ended:
            break
    return Signature(arguments, open_ended)


def constructors(target: Callable[..., Any]) -> list[Callable[..., Any]]:
    """A function itself, or the `__init__` methods of a class and its bases."""
    if not inspect.isclass(target):
        return [target]
    return [vars(base)["__init__"] for base in target.__mro__[:-1] if "__init__" in vars(base)]


def plain(value: Any) -> Any:
    """The value as YAML data; raises `TypeError` for anything else."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, FlagText):
        return str(value)
    if value is None or type(value) in (bool, int, float, str, PythonObject):
        return value
    raise TypeError(f"{value!r} is not plain data")


def _readings(value: Any) -> list[Any]:
    if isinstance(value, FlagText):
        return [yaml_text.read_value(str(value)), str(value)]
    if hasattr(value, "tolist"):  # NumPy values, from a caller in Python.
        return [value.tolist()]
    return [str(value) if hasattr(value, "__fspath__") else value]
