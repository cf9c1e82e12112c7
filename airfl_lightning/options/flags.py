"""Splitting a command line into layers of options."""

from collections.abc import Sequence
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.config_file import read_config
from airfl_lightning.options.signatures import FlagText


def parse_flags(argv: Sequence[str]) -> list[dict[str, Any]]:
    """Each `--config` file in order, then the flags, which win wherever they stand.

    Only `--` starts a flag, so values such as `-1e-3` and `-inf` need no quoting. A flag with no
    value means true.
    """
    layers: list[dict[str, Any]] = []
    flags: dict[str, Any] = {}
    words = ["--help" if word == "-h" else word for word in reversed(argv)]
    while words:
        word = words.pop()
        if not word.startswith("--") or word[2:3] in ("", "="):
            raise InputError(
                f"Unexpected {word!r}: write options as --name value, and lists as '[1, 2]'."
            )
        name, has_value, text = word[2:].partition("=")
        if not has_value and words and not words[-1].startswith("--"):
            has_value, text = " ", words.pop()
        if name == "config":
            if not text:
                raise InputError("--config needs a file.")
            layers.append(read_config(text))
        else:
            flags[name.replace(".init_args.", ".")] = FlagText(text) if has_value else True
    return [*layers, flags]
