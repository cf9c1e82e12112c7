"""Checksums of what options only name: data, channel files and the user's own code."""

import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_module, import_object, import_path, split_path
from airfl_lightning.options.imported_code import files_read, reached_checksums
from airfl_lightning.options.python_object import NAMING_CODE, PythonObject
from airfl_lightning.options.sections import PLUGINS
from airfl_lightning.options.source_checksum import source_checksums

_WITH_CODE = re.compile(r"([0-9a-f]{16}|(?=\+))(?:\+([0-9a-f]{16}))?:([0-9a-f]*):(.*)", re.DOTALL)
_READS = " reads "
_IMPORT_PATH = re.compile(r".+\.py:\w+|(?!\d)\w+([.:](?!\d)\w+)+")
# A data set's contents are checked instead, and the others change no result.
_CODE_IS_IRRELEVANT = ("data.dataset", "data.dataset_args", "data.dir", "out", "trainer.logger")
# Its options decide this data, but its last bits depend on the processor's matrix products.
_COMPUTED_DATA = "airfl_lightning.paper.theorem."


class _Fingerprint(NamedTuple):
    """One option's checksums. As text it is `USED+REACHED:FILE:CONTENTS`, or only `CONTENTS`.

    Attributes:
        used: Of a class or function, with what it uses in its own file.
        reached: Of what it uses in the user's other files.
        file: Of its whole file, which is all that the oldest folders have.
        contents: Of the data or the channels.
    """

    used: str = ""
    reached: str = ""
    file: str = ""
    contents: str = ""

    @classmethod
    def read(cls, text: str) -> Self:
        parts = _WITH_CODE.fullmatch(text)
        return cls(*parts.groups("")) if parts else cls(contents=text)

    def __str__(self) -> str:
        code = self.used + (self.reached and f"+{self.reached}")
        return f"{code}:{self.file}:{self.contents}" if code else self.contents


def fingerprints(options: Mapping[str, Any], contents: Mapping[str, str]) -> dict[str, str]:
    """By option, checksums of the given `contents` and of users' code. Compare with `changed`."""
    found = {name: checksum for name, checksum in contents.items() if checksum}
    if str(options.get("data.dataset")).startswith(_COMPUTED_DATA):
        found.pop("data.dataset", None)
    for name in [name for name in options if name not in _CODE_IS_IRRELEVANT]:
        files: dict[str, str] = {}
        parts = list(_code_in(name, options[name], files))
        found |= {f"{name}{_READS}{f}": str(_Fingerprint(text)) for f, text in files.items()}
        used = _joined([part.used for part in parts if part.used])
        reached = _joined([part.reached for part in parts if part.reached])
        file = next((part.file for part in parts if part.used == used), "")
        if used or reached:
            found[name] = str(_Fingerprint(used, reached, file, found.get(name, "")))
    return found


def changed(
    stored: Mapping[str, str], current: Mapping[str, str]
) -> dict[str, Literal["code", "contents"]]:
    """The options whose fingerprints differ, and in what. Changed contents come before code."""
    changes: dict[str, Literal["code", "contents"]] = {}
    for name, text in current.items():
        now = _Fingerprint.read(text)
        was = _migrated(stored.get(name), now)
        if was.contents != now.contents:
            changes[name] = "contents"
        elif (was.used, was.reached) != (now.used, now.reached):
            changes[name] = "code"
    return changes


def has_same_code(stored: Mapping[str, str], options: Mapping[str, Any]) -> bool:
    """Whether the code that these options name can be imported, and is as it was."""
    was = {name: _Fingerprint.read(stored[name]).contents for name in options if name in stored}
    try:
        current = fingerprints(options, was)
    except InputError:
        return False
    return was.keys() <= current.keys() and not changed(stored, current).keys() & was.keys()


def read_by_code(stored: Mapping[str, str]) -> dict[str, str]:
    """The files that the user's code reads by name, each with the option that names the code."""
    parts = (key.partition(_READS) for key in stored)
    return {file: option for option, _, file in parts if file}


def described(key: str, options: Mapping[str, Any]) -> str:
    """Words for what one of the fingerprints is of."""
    option, _, file = key.partition(_READS)
    return f"{file} (read by --{option})" if file else f"--{option} {options[option]}"


def _migrated(stored: str | None, now: _Fingerprint) -> _Fingerprint:
    """A stored fingerprint in today's form. What its release did not record counts as unchanged."""
    if stored is None or stored in (now.contents, now.file + now.contents):
        return now
    was = _Fingerprint.read(stored)
    if now.used and not (was.used or was.reached):  # FILE and CONTENTS, joined.
        return _Fingerprint(file=stored[:16], contents=stored[16:])
    return was._replace(reached=was.reached or now.reached)


def _code_in(option: str, value: Any, files: dict[str, str]) -> Iterator[_Fingerprint]:
    """Adds to `files` those that the code reads."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _code_in(option, item, files)
    elif isinstance(value, PythonObject):
        if import_path(value.kind):
            files |= files_read(value.kind.__module__, value.kind.__qualname__)
        yield _Fingerprint(value.code, value.reached)
    elif (
        isinstance(value, str)
        and (option in PLUGINS or option in NAMING_CODE or ".py:" in value)
        and _IMPORT_PATH.fullmatch(value)
        and not value.startswith("airfl_lightning.")
    ):
        try:
            code = import_object(f"--{option}", value)
        except InputError:
            if option in PLUGINS:
                raise
            return  # Only text that looks like a path.
        used, file = source_checksums(code) or ("", "")
        module_name, name = split_path(value)
        module = import_module(module_name).__name__
        reached = reached_checksums(module, name)
        files |= files_read(module, name)
        # The named file may only import the code, or have a library make it.
        is_defined_there = used and inspect.unwrap(code).__module__ == module
        yield _Fingerprint(used, _joined(reached[1:] if is_defined_there else reached), file)


def _joined(checksums: list[str]) -> str:
    if len(checksums) > 1:
        return hashlib.sha256("".join(checksums).encode()).hexdigest()[:16]
    return "".join(checksums)
