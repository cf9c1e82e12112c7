"""A logged or swept quantity that a user names, and its one value for each trial."""

import difflib
from dataclasses import dataclass

import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.labels import AIRTIME
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.trials import over_rounds

_OVER_ROUNDS = ("last", "mean", "median", "min", "max", "sum")
_AXES = ("--x", "--along", "--across")


@dataclass(frozen=True)
class Quantity:
    """A column of `curves.csv`.

    Attributes:
        name: As the user wrote it, but with an option's full name.
        how: How a trial's rounds make one value: `last`, `mean` and so on. None for an option.
    """

    name: str
    column: str
    how: str | None

    @property
    def is_stated(self) -> bool:
        """Whether the user said `how`, as in `mean:senders`."""
        return self.name != self.column

    def per_trial(self, tables: StudyTables) -> "pd.Series[float]":
        """By scheme and seed, for the finished trials that have it."""
        rows = tables.curves[tables.curves[self.column].notna()]
        return rows.groupby(["scheme", "seed"], sort=False)[self.column].agg(self.how or "last")


def find_quantity(tables: StudyTables, name: str, flag: str) -> Quantity:
    """What `name` stands for: a logged column, perhaps after `mean:` or the like, or an option."""
    if not isinstance(name, str):
        raise InputError(f"{flag} must be the name of one column, not {name!r}.")
    columns = list(tables.curves.columns)
    options = varied = columns[columns.index("variant") : columns.index("seed")]
    logged = ["round", *tables.logged]
    how, _, rest = name.partition(":")
    is_stated = name not in logged and how in _OVER_ROUNDS and bool(rest)
    column = rest if is_stated else name
    if column not in logged:
        column = {"airtime": AIRTIME, "draw": "round"}.get(column, column)
    if column in logged:
        # With model.loss swept, `--x loss` means that option, and `--y loss` the test loss.
        options = tables.grid if flag in _AXES and column != "round" else []
    ends = [o for o in options if column in (o, o.rpartition(".")[2])]
    if len(ends) == 1 and not is_stated:
        return Quantity(ends[0], ends[0], None)
    if column in logged and tables.curves[column].notna().any():
        if is_stated:
            return Quantity(f"{how}:{column}", column, how)
        return Quantity(column, column, over_rounds(column, tables.trains))
    known = [*(c for c in logged if tables.curves[c].notna().any()), *varied]
    close = ends or difflib.get_close_matches(str(column), known, n=1)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    raise InputError(
        f"{flag} {name}: no finished trial logs or varies it.{hint} There is {', '.join(known)}."
    )
