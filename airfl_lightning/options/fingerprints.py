"""Checksums of what options only name: data, channel files and the user's own code.

One that covers code reads `USED:FILE:CONTENTS`. Older folders have `FILE` and `CONTENTS` joined.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.options.python_object import NAMING_CODE, PythonObject
from airfl_lightning.options.source_checksum import source_checksums

_WITH_CODE = re.compile(r"([0-9a-f]{16}):([0-9a-f]*):(.*)", re.DOTALL)
_IMPORT_PATH = re.compile(r".+\.py:\w+|(?!\d)\w+([.:](?!\d)\w+)+")
# A data set's contents are checked instead, and the others change no result.
_CODE_IS_IRRELEVANT = ("data.dataset", "data.dataset_args", "data.dir", "out", "trainer.logger")


def fingerprints(options: Mapping[str, Any], contents: Mapping[str, str]) -> dict[str, str]:
    """By option, checksums of the given `contents` and of users' code. Compare with `changed`."""
    found = {name: checksum for name, checksum in contents.items() if checksum}
    for name in [name for name in options if name not in _CODE_IS_IRRELEVANT]:
        if checksums := list(_code_in(name, options[name])):
            used, file = checksums[0]
            if len(checksums) > 1:
                joined = "".join(used for used, _ in checksums)
                used, file = hashlib.sha256(joined.encode()).hexdigest()[:16], ""
            found[name] = f"{used}:{file}:{found.get(name, '')}"
    return found


def changed(
    stored: Mapping[str, str], current: Mapping[str, str]
) -> dict[str, Literal["code", "contents"]]:
    """The options whose fingerprints differ, and in what. Changed contents come before code."""
    changes: dict[str, Literal["code", "contents"]] = {}
    for name, now in current.items():
        was = stored.get(name, now)  # Not every release recorded every option.
        new, old = _WITH_CODE.fullmatch(now), _WITH_CODE.fullmatch(was)
        used, file, contents = new.groups() if new else ("", "", now)
        if old:
            same_code, same_contents = old[1] == used, old[3] == contents
        else:
            same_code = was in (file + contents, contents)
            same_contents = same_code or (bool(new) and was[16:] == contents)
        if not (same_code and same_contents):
            changes[name] = "code" if same_contents else "contents"
    return changes


def _code_in(option: str, value: Any) -> Iterator[tuple[str, str]]:
    from airfl_lightning.options.sections import PLUGINS

    if isinstance(value, list):
        for item in value:
            yield from _code_in(option, item)
    elif isinstance(value, dict):
        for item in value.values():
            yield from _code_in(option, item)
    elif isinstance(value, PythonObject):
        yield value.code, ""
    elif (
        isinstance(value, str)
        and (option in PLUGINS or option in NAMING_CODE or ".py:" in value)
        and _IMPORT_PATH.fullmatch(value)
        and not value.startswith("airfl_lightning.")
    ):
        try:
            checksums = source_checksums(import_object(f"--{option}", value))
        except InputError:
            if option in PLUGINS:
                raise
            return  # Only text that looks like a path.
        if checksums:
            yield checksums
