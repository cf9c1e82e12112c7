"""Pointing recorded options at the data and channel files on this machine."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import absolute_path
from airfl_lightning.core.suffixes import DATA_SUFFIXES
from airfl_lightning.options import Options
from airfl_lightning.options.own_sources import texts_in

_INPUT = re.compile(r"data\.dataset|channel\.\w*path")
# A hub's names have a slash too, so only an absolute path is surely a folder.
_HUB_OR_FOLDER = ("model.network.base", "data.tokenizer")
_SUFFIX = "|".join(map(re.escape, (*DATA_SUFFIXES, ".npy", ".mat", ".h5")))
# Unlike a built-in name or an import path.
_FILE = re.compile(rf"(?i)(?!.*\.py:\w+$)(.*[/\\].*|.*({_SUFFIX}))")


def move_inputs(parts: Sequence[Options], moved: Sequence[Sequence[str]]) -> None:
    """Replace each old path in the options, and each path below it. The longest match wins."""
    places = {old.rstrip("/\\"): absolute_path(new) for old, new in moved}
    unused = set(places)

    def here(value: Any) -> Any:
        if isinstance(value, list):
            return [here(item) for item in value]
        if isinstance(value, dict):
            return {key: here(item) for key, item in value.items()}
        for old in sorted(places, key=len, reverse=True) if isinstance(value, str) else ():
            if re.match(rf"{re.escape(old)}($|[/\\])", value) and ".py:" not in value:
                unused.discard(old)
                return str(places[old].joinpath(*re.split(r"[/\\]", value[len(old) :])))
        return value

    for part in parts:
        part.update(here(dict(part)))
    for old in sorted(unused):
        raise InputError(f"--moved {old} would have no effect: no option names that path.")


def set_aside_data_folder(parts: Sequence[Options]) -> Iterator[str]:
    """Drop a `data.dir` that is not here, which a download would create. Yields each."""
    for part in parts:
        folder = part.get("data.dir")
        if isinstance(folder, str) and not absolute_path(folder).is_dir():
            yield part.pop("data.dir")


def missing_inputs(parts: Sequence[Options]) -> dict[str, str]:
    """Each data, model or channel file that is not here, with its option."""
    folders = ["", *texts_in([part.get("data.dir") for part in parts])]
    return {
        text: option
        for part in parts
        for option, value in part.items()
        for text in texts_in(value)
        if _names_file(option, text)
        if not any(os.path.exists(absolute_path(f) / os.path.expanduser(text)) for f in folders)
    }


def _names_file(option: str, text: str) -> bool:
    if option in _HUB_OR_FOLDER:
        return os.path.isabs(text) and ".py:" not in text
    return bool(_INPUT.fullmatch(option) and _FILE.fullmatch(text))
