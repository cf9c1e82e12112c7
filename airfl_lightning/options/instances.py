"""Letting an instance stand where a class is chosen."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from airfl_lightning.options.python_object import PythonObject
from airfl_lightning.options.signatures import signature

_makers: dict[int, Callable[..., Any]] = {}


def maker(given: PythonObject, as_class: bool) -> Callable[..., Any]:
    """What to call for a copy of the instance. It has no options.

    With `as_class` it is a subclass of the instance's class, and so passes the same checks.
    A `seed` that the instance left at its default becomes the run's.
    """
    if id(given) not in _makers:
        _makers[id(given)] = _new_maker(weakref.proxy(given), as_class)
        weakref.finalize(given, _makers.pop, id(given))
    return _makers[id(given)]


def _new_maker(given: PythonObject, as_class: bool) -> Callable[..., Any]:
    if not as_class:
        return lambda: given.load()
    own_seed = signature(given.kind).arguments.get("seed")

    def new(_: type, seed: int = 0) -> Any:
        copy = given.load()
        if own_seed and getattr(copy, "seed", ...) == own_seed.default:
            with suppress(AttributeError):  # A property.
                object.__setattr__(copy, "seed", seed)
        return copy

    return type(given.name, (given.kind,), {"__new__": new, "__init__": lambda self, seed=0: None})
