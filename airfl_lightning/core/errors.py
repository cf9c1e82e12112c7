"""Failures that the command line prints as one message, and the checks that raise them.

A message names an argument in backticks, as `lr`. In a run, `options` makes that --model.lr.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real


class AirflError(Exception):
    """A failure whose message tells the user all they need, so it gets no traceback."""


class InputError(AirflError, ValueError):
    """An option, argument or file that cannot be obeyed."""


class SimulationError(AirflError, RuntimeError):
    """A run that cannot go on without giving wrong numbers or losing work."""


def check_count(option: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{_named(option)} must be a whole number of at least {minimum}, not {value!r}."
        )


def check_number(
    option: str,
    value: object,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
) -> None:
    """Refuse anything but a finite real number within the given limits."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if (
        math.isfinite(number)
        and (at_least is None or number >= at_least)
        and (above is None or number > above)
        and (at_most is None or number <= at_most)
        and (below is None or number < below)
    ):
        return
    limits = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    wanted = " and ".join(f"{word} {edge:g}" for word, edge in limits.items() if edge is not None)
    raise InputError(
        f"{_named(option)} must be a finite number{wanted and ', '}{wanted}, not {value!r}."
    )


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{_named(option)} must be one of {', '.join(choices)}, not {value!r}.")


def _named(argument: str) -> str:
    return f"`{argument}`" if argument.isidentifier() else argument
