"""Turning objects from Python into names and arguments, wherever that gives the very same run."""

from collections.abc import Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_path
from airfl_lightning.options.config_file import flatten
from airfl_lightning.options.object_checksum import object_checksums
from airfl_lightning.options.python_object import PythonObject, capture, objects_in
from airfl_lightning.options.sections import FILLED, PLUGINS, SECTIONS, full_name, target
from airfl_lightning.options.signatures import signature

# What a section's name means when it is given an object of another kind.
_MAIN_OPTION = {"model": "model.network", "data": "data.dataset"}


def as_options(layer: Mapping[str, Any]) -> dict[str, Any]:
    """One layer by flag name, with a `PythonObject` only for what no config file can hold."""
    options: dict[str, Any] = {}
    for name, value in flatten(layer).items():
        for option, part in _spelt_out(name, capture(value)).items():
            if options.setdefault(option, part) != part:
                raise InputError(f"--{option} is given twice: by itself, and inside an object.")
    return options


def _spelt_out(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, PythonObject) or name not in (*PLUGINS, *SECTIONS):
        return {name: value}
    given = value.load()
    if name in SECTIONS and type(given) is not target(name):
        return _spelt_out(_MAIN_OPTION[name], value) if name in _MAIN_OPTION else {name: value}
    if isinstance(given, type | FunctionType):
        return {name: _choice(name, given) or value}
    with suppress(Exception):  # A user's constructor can fail in any way.
        if (options := _rebuilt_from(name, given)) is not None:
            return options
    if name in SECTIONS:
        raise InputError(f"Give the arguments of {value.name} as options, such as {name}={{...}}.")
    return {name: value}


def _choice(prefix: str, code: Any) -> str | None:
    named = (name for name, own in PLUGINS[prefix].built_in().items() if own is code)
    return next(named, None) or import_path(code)


def _rebuilt_from(prefix: str, given: Any) -> dict[str, Any] | None:
    """The class and arguments of an instance, if calling one with the other gives its equal."""
    kind = type(given)
    if prefix == "model.network":  # Its weights are part of it.
        return None
    known = signature(kind).arguments
    arguments = {name: _kept(given, name, argument.default) for name, argument in known.items()}
    if object_checksums(kind(**arguments)) != object_checksums(given):
        return None
    options = {} if prefix in SECTIONS else {prefix: _choice(prefix, kind) or capture(kind)}
    for name, value in arguments.items():
        is_filled = name == "seed" or name in FILLED.get(prefix, ())
        is_default = object_checksums(value) == object_checksums(known[name].default)
        # Plain defaults are stated too, so that the instance replaces what earlier layers said.
        if not (is_default and (is_filled or any(objects_in(capture(value))))):
            is_own_section = name == "seed" or (is_filled and prefix == "aggregator")
            option = name if is_own_section else full_name(prefix, name)
            options |= _spelt_out(option, capture(value))
    return options


def _kept(given: Any, name: str, default: Any) -> Any:
    """A guess at the argument that an instance was made with, from it or from one of its parts."""
    for holder in (given, *vars(given).values()):
        for attribute in (name, f"_{name}"):
            if attribute in getattr(holder, "__dict__", ()):
                return getattr(holder, attribute)
    return default
