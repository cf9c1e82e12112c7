"""What a user may change about a figure: labels, limits, percentages and bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from airfl_lightning.core.errors import InputError, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = Sequence[float | None]


@dataclass(frozen=True)
class Look:
    """The flags of `airfl plot` that have these names. A limit of None is chosen as usual."""

    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Limits | None = None
    ylim: Limits | None = None
    percent: bool = False
    bands: bool = True

    def __post_init__(self) -> None:
        for name, text in (("xlabel", self.xlabel), ("ylabel", self.ylabel)):
            if text is not None and not (isinstance(text, str) and text.isprintable()):
                raise InputError(f"--{name} needs one line of text, not {text!r}.")
        for name, limits in (("xlim", self.xlim), ("ylim", self.ylim)):
            if limits is None:
                continue
            if not isinstance(limits, list | tuple) or len(limits) != 2:
                raise InputError(f"--{name} needs a lower and an upper limit, not {limits!r}.")
            for limit in (limit for limit in limits if limit is not None):
                check_number(f"--{name}", limit)
            if limits[0] is not None and limits[1] is not None and limits[0] >= limits[1]:
                raise InputError(f"--{name} needs its lower limit first, below the upper one.")

    def require_fit_for_all(self) -> None:
        """Refuse what only one figure could obey."""
        for name in ("xlabel", "ylabel", "xlim", "ylim"):
            if getattr(self, name) is not None:
                raise InputError(f"--{name} is for one figure: choose it with --x or --y.")

    def require_fraction(self, *columns: str) -> None:
        """Refuse percentages unless one of the columns to draw is a fraction."""
        if self.percent and not any(map(is_fraction, columns)):
            raise InputError(
                f"--percent needs a fraction such as accuracy, not {' or '.join(columns)}."
            )

    def apply(self, axes: "Axes", x: pd.Series | None, y: pd.Series) -> None:
        """Set the labels and limits of a chart with these points. Categories have no `x`."""
        if self.xlabel is not None:
            axes.set_xlabel(self.xlabel, parse_math=False)
        if self.ylabel is not None:
            axes.set_ylabel(self.ylabel, parse_math=False)
        if self.xlim is not None:
            if x is None:
                raise InputError("--xlim needs an axis of numbers. Choose schemes with --lines.")
            axes.set_xlim(*_checked("--xlim", self.xlim, x, axes.get_xscale()))
        if self.ylim is not None:
            axes.set_ylim(*_checked("--ylim", self.ylim, y, axes.get_yscale()))


def is_fraction(column: str) -> bool:
    """Whether a column is a share of a whole, which can be shown in percent."""
    words = column.rpartition(".")[2].split("_")
    return bool({"accuracy", "f1", "fraction", "share", "dropout"} & set(words))


def _checked(
    flag: str, limits: Limits, values: pd.Series, scale: str
) -> tuple[float | None, float | None]:
    low, high = limits
    if scale == "log" and any(limit is not None and limit <= 0 for limit in limits):
        raise InputError(f"{flag} must be above 0, since this axis is logarithmic.")
    least, most = values.min(), values.max()
    if (-math.inf if low is None else low) > most or (math.inf if high is None else high) < least:
        raise InputError(f"{flag} would hide everything: the values are {least:.4g} to {most:.4g}.")
    return low, high
