"""Fitting a value to a type hint with pydantic, and saying a hint in words."""

import collections.abc
import enum
import operator
import types
import typing
from contextlib import suppress
from functools import cache, reduce
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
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


def fit(hint: Any, value: Any) -> Any:
    """The value as the hinted type. Raises `ValueError` if it cannot stand for one.

    >>> fit(int | list[int], [1e3, "2"]), fit(float | str, "2"), fit(tuple[float, ...], [1])
    ([1000, 2], '2', (1.0,))
    """
    with suppress(ValueError):
        return _validated(hint, value)
    return _validated(hint, _with_text_read(hint, value))


def takes_mapping(hint: Any) -> bool:
    """Whether an option can be given one key at a time, as `--name.key value`."""
    return any(_origin(alternative) in _MAPPINGS for alternative in _alternatives(hint))


def describe_type(hint: Any) -> str:
    """A type hint in words.

    >>> describe_type(float | list[float])
    'a number or a list of values that are each a number'
    """
    if len(members := _alternatives(hint)) > 1:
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


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if _origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _validated(hint: Any, value: Any) -> Any:
    (fitted,) = _adapter(hint).validate_python((value,))
    if not _means_the_same(value, fitted):
        raise ValueError(f"{value!r} is not {fitted!r}")
    return fitted


@cache
def _adapter(hint: Any) -> Any:
    from pydantic import PydanticUserError, TypeAdapter
    from pydantic_core import SchemaError

    # Pydantic checks an `Iterable` only as it is used, and a `Collection` not at all.
    kinds: Any = [
        list[typing.get_args(kind) or Any] if _origin(kind) in _SEQUENCES else kind  # type: ignore[misc]
        for kind in _alternatives(hint)
    ]
    hint = reduce(operator.or_, kinds)
    # In a tuple, since pydantic takes no config for a bare data class.
    with suppress(PydanticUserError, SchemaError):
        return TypeAdapter(tuple[hint], config={"arbitrary_types_allowed": True})
    return TypeAdapter(tuple[Any])  # Only the constructor can judge, say, a protocol.


def _means_the_same(given: Any, fitted: Any) -> bool:
    """Pydantic would take true for 1, "y" for true, and 1e17 for a whole number that it rounds."""
    if isinstance(given, dict) and isinstance(fitted, dict):
        given, fitted = list(given.values()), list(fitted.values())
    if isinstance(fitted, list | tuple):
        return isinstance(given, list | tuple) and all(map(_means_the_same, given, fitted))
    if type(given) is type(fitted) or type(fitted) not in (bool, int, float):
        return True
    is_count = type(fitted) is int and type(given) is float and abs(given) <= 2**53
    return is_count or (type(given), type(fitted)) == (int, float)


def _with_text_read(hint: Any, value: Any) -> Any:
    """The value with each text as what it spells: an enum's member, an import path, or YAML."""
    if isinstance(value, list | tuple):
        return [_with_text_read(hint, item) for item in value]
    if isinstance(value, dict):
        return {key: _with_text_read(hint, item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    hints = [hint]
    for inner in hints:  # The list grows.
        hints += typing.get_args(inner)
        if isinstance(inner, enum.EnumType) and value in inner.__members__:
            return inner[value]
        if _origin(inner) in (collections.abc.Callable, type) or "torch.dtype" in str(inner):
            with suppress(InputError):
                return import_object("", value)
    return yaml_text.read_value(value)
