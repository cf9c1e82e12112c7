"""What the flags of stages can say besides one class: none, or a list of codecs."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.signatures import REQUIRED, Argument, FlagText, signature

#: Takes a preset's codecs or server away.
NONE = "none"


def no_stage() -> None:
    """Leaves the stage out."""


def read_choice(prefix: str, choice: Any) -> Any:
    """A list for a list of codecs however it was typed, and None for the preset's own stage."""
    if isinstance(choice, FlagText) and choice.strip().startswith("["):
        choice = Argument(list).convert(prefix, choice)
    if not isinstance(choice, list | tuple):
        return None if choice == "null" else choice
    if prefix != "codec":
        raise InputError(f"--{prefix} takes one stage, not a list. Only --codec takes several.")
    if not all(isinstance(item, str) for item in choice):
        raise InputError(
            "--codec takes a list of names, such as '[a, b]'. Each --codec.OPTION then goes to "
            "all of them that have it; for anything finer, write a Scheme."
        )
    codecs = [item for item in choice if item != NONE]
    return codecs if len(codecs) > 1 else next(iter(codecs), NONE)


@cache
def chain(codecs: tuple[Callable[..., Any], ...]) -> Callable[..., Any]:
    """A function that makes all these codecs, giving each argument to those that have it."""
    merged: dict[str, Argument] = {}
    for codec in codecs:
        for name, argument in signature(codec).arguments.items():
            if merged.setdefault(name, argument) != argument:
                # Null then leaves each codec its own default.
                required = REQUIRED in (argument.default, merged[name].default)
                merged[name] = Argument(Any, REQUIRED if required else None)

    def make(**given: Any) -> list[Any]:
        return [
            codec(**{name: v for name, v in given.items() if name in signature(codec).arguments})
            for codec in codecs
        ]

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter(n, keyword, default=a.default) for n, a in merged.items()]
    vars(make).update(__signature__=inspect.Signature(parameters), codecs=codecs)
    make.__annotations__ = {name: argument.hint for name, argument in merged.items()}
    return make
