"""Turning the arguments that an error names into the flags that the user typed."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from airfl_lightning.core.errors import AirflError


def with_flags(message: str, options: Collection[str], prefix: str = "") -> str:
    """Each argument in backticks as its flag: the one under `prefix`, or else the first."""

    def flag(match: re.Match[str]) -> str:
        names = (f"{prefix}.{match[1]}", match[1])
        found = [name for name in names if name in options]
        found += [name for name in options if name.endswith(f".{match[1]}")]
        return f"--{found[0]}" if found else match[0]

    return re.sub(r"`([\w.]+)`", flag, message)


@contextmanager
def naming_flags(options: Collection[str], prefix: str = "") -> Iterator[None]:
    """Have errors raised inside name the flags of these options."""
    try:
        yield
    except AirflError as error:
        error.args = (with_flags(str(error), options, prefix),)
        raise
