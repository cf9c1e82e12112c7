"""Fitting a value to a type hint, by the hint's structure."""

import collections.abc
import inspect
import types
import typing
from contextlib import suppress
from functools import cache
from typing import Any

import yaml

from airfl_lightning.options import yaml_text

_SEQUENCES = (list, collections.abc.Sequence, collections.abc.Iterable, collections.abc.Collection)
_MAPPINGS = (dict, collections.abc.Mapping, collections.abc.MutableMapping)
_WORDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    type(None): "null",
    Any: "any value",
}
_UNDERSTOOD = (*_WORDS, *_SEQUENCES, *_MAPPINGS, tuple, typing.Literal)


class Mismatch(Exception):
    """A value that is not of the hinted type."""


def fit(hint: Any, value: Any) -> Any:
    """The value as the first alternative of the hint that it already is, or else can stand for.

    >>> fit(int | list[int], [1e3, "2"]), fit(float | str, "2"), fit(tuple[float, ...], [1])
    ([1000, 2], '2', (1.0,))
    """
    for exact in (True, False):
        for alternative in alternatives(hint):
            with suppress(Mismatch):
                return _fit_one(alternative, value, exact)
    raise Mismatch


def alternatives(hint: Any) -> list[Any]:
    """The members of a union, or the hint itself."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [inner for member in typing.get_args(hint) for inner in alternatives(member)]
    return [hint]


def takes_mapping(hint: Any) -> bool:
    """Whether an option can be given one key at a time, as `--name.key value`."""
    return any(_origin(alternative) in _MAPPINGS for alternative in alternatives(hint))


def describe_type(hint: Any) -> str:
    """A type hint in words.

    >>> describe_type(float | list[float])
    'a number or a list of values that are each a number'
    """
    if len(members := alternatives(hint)) > 1:
        return " or ".join(dict.fromkeys(map(describe_type, members)))
    origin, inner = _origin(hint), typing.get_args(hint)
    if origin is typing.Literal:
        return f"one of {', '.join(map(str, inner))}"
    if origin is tuple and inner and ... not in inner:
        return f"[{', '.join(map(describe_type, inner))}]"
    if origin in (*_SEQUENCES, tuple):
        return f"a list of values that are each {describe_type(inner[0])}" if inner else "a list"
    if origin in _MAPPINGS:
        return "a mapping, such as '{name: value}'"
    return _WORDS.get(origin) or f"a {getattr(origin, '__name__', origin)}"


def _origin(hint: Any) -> Any:
    return typing.get_origin(hint) or hint


def _fit_one(hint: Any, value: Any, exact: bool) -> Any:
    origin, inner = _origin(hint), typing.get_args(hint)
    if hint in (Any, object):
        return value
    if isinstance(value, str) and origin is not str and not exact:
        value = _read(value) if origin in _UNDERSTOOD else value
    if origin in _WORDS:
        return _scalar(origin, value, exact)
    if origin is typing.Literal:
        if any(type(value) is type(choice) and value == choice for choice in inner):
            return value
    elif origin in (*_SEQUENCES, tuple):
        if isinstance(value, list | tuple):
            fixed = origin is tuple and inner and ... not in inner
            hints = inner if fixed else (inner[:1] or (Any,)) * len(value)
            if len(hints) == len(value):
                return (tuple if origin is tuple else list)(map(fit, hints, value))
    elif origin in _MAPPINGS:
        if isinstance(value, dict):
            return {key: fit(inner[-1] if inner else Any, item) for key, item in value.items()}
    elif value is not None and not exact:
        return _other(hint, value)
    raise Mismatch


def _scalar(kind: type, value: Any, exact: bool) -> Any:
    if type(value) is kind or (kind is str and isinstance(value, str)):
        return value
    if not exact:
        if kind is float and type(value) is int:
            with suppress(OverflowError):
                return float(value)
        # Past 2**53 a float no longer says which whole number was meant.
        if kind is int and type(value) is float and value.is_integer() and abs(value) <= 2**53:
            return int(value)
    raise Mismatch


def _read(text: str) -> Any:
    try:
        value = yaml_text.load(text)
    except yaml.YAMLError:
        raise Mismatch from None
    if value is None and text.strip() != "null":
        raise Mismatch
    return value


def _other(hint: Any, value: Any) -> Any:
    """Enums, paths, data classes and the like, which jsonargparse knows how to make."""
    from jsonargparse import ArgumentError

    if inspect.isclass(hint) and hint in type(value).__mro__:
        return value
    if (parser := _parser(hint)) is None:  # What cannot be checked is left to the constructor.
        return value
    try:
        return parser.parse_object({"value": value})["value"]
    except (ArgumentError, TypeError, ValueError):
        raise Mismatch from None


@cache
def _parser(hint: Any) -> Any:
    from jsonargparse import ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    try:
        parser.add_argument("--value", type=hint)
    except (ValueError, TypeError):
        return None
    return parser
