"""Options that state one thing in different units, such as a power in dBW or in dBm."""

from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio


def choose_alternatives(layer: dict[str, Any], earlier: dict[str, Any]) -> None:
    """Let the unit that `layer` uses replace the default's and those of `earlier`, in place.

    Two units in one layer are refused. The resolved options then hold one value and nulls, so a
    saved config shows no unused number, and replays.
    """
    if not _is_null(layer.get("attack.count")) or not _is_null(layer.get("attack.ids")):
        earlier.pop("attack.count", None)
        earlier.pop("attack.ids", None)
    for arguments in Radio.alternatives.values():
        with_default, *_ = names = [f"radio.{argument}" for argument in arguments]
        given = [name for name in names if not _is_null(layer.get(name))]
        if len(given) > 1:
            raise InputError(f"--{given[0]} and --{given[1]} set the same thing: give only one.")
        if given:
            for name in names:
                earlier.pop(name, None)
            layer.setdefault(with_default, None)


def are_alternatives(one: str, other: str) -> bool:
    """Whether two different options set the same thing."""
    groups = ({f"radio.{name}" for name in names} for names in Radio.alternatives.values())
    return one != other and any({one, other} <= group for group in groups)


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "null")
