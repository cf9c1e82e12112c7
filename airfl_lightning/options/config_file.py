"""Config files: nested YAML on disk, options by their flag names in memory."""

import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import decode
from airfl_lightning.options import yaml_text
from airfl_lightning.options.migration import current_paths, excused, migrated_options
from airfl_lightning.options.python_object import replay_notice
from airfl_lightning.options.sections import PLUGINS, SECTIONS, owner

FORMAT_VERSION = 1
_ADVICE = {"\\t": " Indent with spaces, not tabs.", "'`'": " Remove the ``` lines of Markdown."}


class FileOptions(dict[str, Any]):
    """Options that remember which file gave them, and which of them are `excused`."""

    file = ""
    excused: Mapping[str, Any] = {}


def read_yaml(file: str | Path, role: str = "--config") -> dict[str, Any]:
    """A YAML file's top-level mapping. `role` says in errors what the file is for."""
    try:
        with open(os.path.expanduser(file), "rb") as stream:
            text = stream.read(limits.YAML_BYTES.most + 1)
            size = max(len(text), os.fstat(stream.fileno()).st_size)
    except (OSError, ValueError) as error:
        raise InputError(f"{role} {file}: {getattr(error, 'strerror', error)}.") from error
    limits.YAML_BYTES.check(f"{role} {file}", size)
    decoded = decode(text, f"{role} {file}")
    try:
        document = yaml_text.load(decoded)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "".join(advice for sign, advice in _ADVICE.items() if sign in str(error.problem))
        raise InputError(f"{role} {file}{line}: {error.problem}.{hint}") from error
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"{role} {file}: {str(error).splitlines()[0]}") from error
    if not isinstance(document, dict) or not all(isinstance(k, str) and k for k in document):
        raise InputError(f"{role} {file} must hold lines of the form 'option: value'.")
    return document


def read_config(file: str | Path) -> dict[str, Any]:
    """One file's options."""
    document = read_yaml(file)
    was_saved = "format_version" in document
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"--config {file} has format_version {version!r}, but this release reads "
            f"{FORMAT_VERSION}. Upgrade airfl-lightning."
        )
    try:
        options = flatten(document)
    except InputError as error:
        raise InputError(f"--config {file}: {error}") from error
    layer = FileOptions(migrated_options(options) if was_saved else current_paths(options))
    layer.file, layer.excused = str(file), excused(options) if was_saved else {}
    return layer


@contextmanager
def naming_files(layers: Sequence[Mapping[str, Any]]) -> Iterator[None]:
    """Have an error about an option say which file gave it."""
    try:
        yield
    except InputError as error:
        # Later clauses only list or advise other options.
        cause = re.split(r"(?<=\S)\. | \(", str(error))[0]
        giver = {name: layer for layer in layers for name in layer}
        sources = [
            f"{name} is set in {layer.file}"
            for name, layer in giver.items()
            if isinstance(layer, FileOptions)
            and re.search(rf"--{re.escape(name)}(?!\w|\.\w)", cause)
        ]
        if sources:
            error.args = (f"{error} ({'; '.join(sources)}.)",)
        raise


def flatten(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Options by flag name, from any mix of nesting, dots and `class_path`/`init_args`."""
    options: dict[str, Any] = {}
    for name, value in _leaves("", nested):
        if name in options:
            raise InputError(f"{name} is given twice.")
        options[name] = value
    return options


def to_yaml(options: Mapping[str, Any]) -> str:
    """A config file that gives these options."""
    document: dict[str, Any] = {"format_version": FORMAT_VERSION}
    parents = {name.rsplit(".", up)[0] for name in options for up in range(1, name.count(".") + 1)}
    for name, value in options.items():
        prefix = owner(name)
        if prefix in PLUGINS and name != prefix:
            path = [*prefix.split("."), "init_args", name.removeprefix(f"{prefix}.")]
        elif name in parents:
            path = [*name.split("."), "class_path"]
        else:
            path = name.split(".")
        level = document
        for key in path[:-1]:
            level = level.setdefault(key, {})
        level[path[-1]] = value
    notice = textwrap.wrap(replay_notice(options), 98)
    return "".join(f"# {line}\n" for line in notice) + yaml_text.dump(document)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    for plugin in PLUGINS:
        if name == f"{plugin}.class_path":
            name = plugin
        elif name == f"{plugin}.init_args" and isinstance(value, Mapping | None):
            name, value = plugin, value or {}
        name = name.replace(f"{plugin}.init_args.", f"{plugin}.")
    if name in SECTIONS and value is None:
        return
    if (name in SECTIONS or name in PLUGINS) and isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _leaves(f"{name}.{key}" if name else str(key).removeprefix("--"), inner)
    else:
        yield name, value
