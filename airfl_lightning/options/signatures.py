"""Turning a constructor's arguments into typed, documented options."""

import inspect
import re
import typing
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import yaml_text

REQUIRED = inspect.Parameter.empty


class FlagText(str):
    """A value from the command line, whose meaning depends on the option's type."""


@dataclass(frozen=True)
class Argument:
    """One argument's type hint and default, which may be `REQUIRED`."""

    hint: Any = Any
    default: Any = None

    def convert(self, option: str, value: Any) -> Any:
        """The value as the hinted type. Text that an option takes as text stays as typed."""
        for candidate in _readings(value):
            with suppress(ArgumentError, TypeError, ValueError):
                return _checked(self.hint, candidate)
        given = "it has no value" if value is True else f"not {value!r}"
        raise InputError(f"--{option} must be {describe_type(self.hint)}, {given}.")


@dataclass(frozen=True)
class Signature:
    """A constructor's named arguments, and whether it passes other keywords on."""

    arguments: dict[str, Argument]
    open_ended: bool


@cache
def signature(target: Callable[..., Any]) -> Signature:
    """The arguments of a function or class, following `**kwargs` into base classes."""
    arguments: dict[str, Argument] = {}
    open_ended = False
    for function in constructors(target):
        try:
            hints = typing.get_type_hints(function)
        except (NameError, TypeError):
            hints = {}
        parameters = list(inspect.signature(function).parameters.values())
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
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"{value!r} is not plain data")


def describe_type(hint: Any) -> str:
    """A type hint in words."""
    words = {
        int: "a whole number",
        float: "a number",
        str: "text",
        bool: "true or false",
        type(None): "null",
        Any: "any value",
    }
    origin, members = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Literal:
        return f"one of {', '.join(map(str, members))}"
    if "Union" in str(origin):
        return " or ".join(map(describe_type, members))
    return words.get(hint) or re.sub(r"\b(\w+\.)+|<class '|'>", "", str(hint))


def _readings(value: Any) -> Iterator[Any]:
    if hasattr(value, "tolist"):  # NumPy values, from a caller in Python.
        value = value.tolist()
    elif hasattr(value, "__fspath__"):
        value = str(value)
    if isinstance(value, FlagText):
        value = str(value)
        with suppress(yaml.YAMLError, ValueError):
            parsed = yaml_text.load(value)
            if not isinstance(parsed, str) and (parsed is not None or value == "null"):
                yield parsed
    yield value


def _checked(hint: Any, value: Any) -> Any:
    members = typing.get_args(hint) or (hint,)
    if value is None:
        if hint is Any or type(None) in members:
            return None
        raise TypeError
    # jsonargparse would parse text again, and follow a class_path that it finds in a value.
    if hint is Any or (isinstance(value, str) and str in members and "[str" not in str(hint)):
        return value
    if isinstance(value, dict | list) and ("Any]" in str(hint)):
        kinds = [typing.get_origin(member) for member in (hint, *members)]
        if type(value) in kinds:
            return value
    parser = _parser(hint)
    return value if parser is None else parser.parse_object({"value": value})["value"]


@cache
def _parser(hint: Any) -> ArgumentParser | None:
    parser = ArgumentParser(exit_on_error=False)
    try:
        parser.add_argument("--value", type=hint)
    except (ValueError, TypeError):  # A hint that cannot be checked is left to the constructor.
        return None
    return parser
