"""Turning objects from Python into names and arguments, wherever that gives the very same run."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_path
from airfl_lightning.options.config_file import FileOptions, flatten
from airfl_lightning.options.object_checksum import object_checksums
from airfl_lightning.options.python_object import (
    NAMING_CODE,
    PythonObject,
    capture,
    loaded,
    objects_in,
)
from airfl_lightning.options.sections import (
    FILLED,
    PLUGINS,
    SECTIONS,
    STAGE_ARGUMENTS,
    full_name,
    target,
)
from airfl_lightning.options.signatures import REQUIRED, Argument, constructors, signature

# What a section's name means when it is given an object of another kind.
_MAIN_OPTION = {"model": "model.network", "data": "data.dataset"}


def as_options(layer: Mapping[str, Any]) -> dict[str, Any]:
    """One layer by flag name, with a `PythonObject` only for what no config file can hold."""
    if isinstance(layer, FileOptions):
        return layer
    options: dict[str, Any] = {}
    for name, value in flatten(layer).items():
        for option, part in _spelt_out(name, value).items():
            if option in options and options[option] != part:
                raise InputError(f"--{option} is given twice: by itself, and inside an object.")
            options[option] = part
    return options


def _spelt_out(name: str, value: Any) -> dict[str, Any]:
    is_object = isinstance(value, PythonObject) or not isinstance(value, str | int | float | None)
    kind = value.kind if isinstance(value, PythonObject) else type(value)
    if name in _MAIN_OPTION and is_object and kind is not target(name):
        name = _MAIN_OPTION[name]
    value = capture(value, name)
    if name in NAMING_CODE or (name in PLUGINS and isinstance(value, list)):
        return {name: _with_paths(value)}
    if not isinstance(value, PythonObject) or name not in (*PLUGINS, *SECTIONS):
        return {name: value}
    if not value.is_instance:
        return {name: (name in PLUGINS and _choice(name, value.kind)) or value}
    given = value.load()
    if isinstance(given, partial) and not given.args:
        keywords = {
            full_name(name, key): _faithful(given.func, key, argument)
            for key, argument in given.keywords.items()
        }
        return as_options({name: given.func} | keywords)
    with suppress(Exception):  # A user's constructor can fail in any way.
        fits = name in PLUGINS or value.kind is target(name)
        if fits and (options := _rebuilt_from(name, given)) is not None:
            return options
    if name in SECTIONS:
        raise InputError(f"--{name} takes a mapping of its options, not this {value.name}.")
    return {name: value}


def _with_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_paths(item) for item in value]
    if isinstance(value, dict) and "class_path" in value:
        return value | {"class_path": _with_paths(value["class_path"])}
    if isinstance(value, PythonObject) and not value.is_instance:
        return import_path(value.kind) or value
    return value


def _choice(prefix: str, code: Any) -> str | None:
    named = (name for name, own in PLUGINS[prefix].built_in().items() if own is code)
    return next(named, None) or import_path(code)


def _rebuilt_from(prefix: str, given: Any) -> dict[str, Any] | None:
    """The class and arguments of an instance, if calling one with the other gives its equal."""
    kind: Any = type(given)
    # A network's weights are part of it, and so are arguments that other options would replace.
    if prefix == "model.network" or getattr(kind, "filled_from", None):
        return None
    # No option gives a scheme its stages, so they must follow from its other arguments.
    stages = STAGE_ARGUMENTS if prefix == "aggregator" else ()
    known = {n: one for n, one in signature(kind).arguments.items() if n not in stages}
    filled = ("seed", *FILLED.get(prefix, ()))
    kept = {name: _kept(given, name, argument.default) for name, argument in known.items()}
    # Plain defaults are stated too, so that the instance replaces what earlier layers said.
    arguments = {
        name: value
        for name, value in kept.items()
        if name not in filled and not (value is known[name].default and _is_object(value))
    }
    # What the run fills in is stated only if the instance has its own.
    required = {name: kept[name] for name in known if known[name].default is REQUIRED}
    usual = kind(**arguments | required)
    for name in known.keys() & filled:
        if not _same(kept[name], _kept(usual, name, known[name].default)) or name in required:
            arguments[name] = kept[name]
    if not _same(kind(**arguments), given):
        return None
    if prefix == "aggregator" and "design" in arguments and not _has_design_option(kind):
        return None
    options = {} if prefix in SECTIONS else {prefix: _choice(prefix, kind) or capture(kind)}
    for name, value in arguments.items():
        if name not in filled or full_name(prefix, name) in PLUGINS:
            options |= _spelt_out(full_name(prefix, name), _faithful(kind, name, value))
        else:  # The seed, the radio and the like are the run's options.
            options |= _spelt_out(name, value)
    return options


def _has_design_option(kind: type) -> bool:
    """Other schemes with a design stay whole, since stored runs know them by their checksum."""
    from airfl_lightning.aggregation import AirComp, IdealDownlink, Scheme

    own = [signature(one) for one in constructors(kind) if one is not Scheme.__init__]
    is_declared = any("design" in one.arguments and not one.open_ended for one in own)
    return is_declared or issubclass(kind, AirComp | IdealDownlink)


def _faithful(code: Any, name: str, value: Any) -> Any:
    """An argument, kept whole if as an option it would come back changed: an array as a list."""
    if isinstance(value, str | Real | None) or code.__module__.startswith("airfl_lightning."):
        return value
    with suppress(InputError):
        argument = signature(code).arguments.get(name, Argument())
        if _same(loaded(name, argument.convert(name, capture(value))), value):
            return value
    return PythonObject.of(value)


def _is_object(value: Any) -> bool:
    return any(objects_in(capture(value)))


def _same(one: Any, other: Any) -> bool:
    return object_checksums(one) == object_checksums(other)


def _kept(given: Any, name: str, default: Any) -> Any:
    """A guess at the argument that an instance was made with, from it or from one of its parts."""
    for holder in (given, *vars(given).values()):
        for attribute in (name, f"_{name}"):
            if attribute in getattr(holder, "__dict__", ()):
                return getattr(holder, attribute)
    return default
