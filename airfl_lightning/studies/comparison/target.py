"""What each trial has spent when it first reaches a target."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.labels import AIRTIME, ENERGY
from airfl_lightning.studies.quantities import find_quantity
from airfl_lightning.studies.study_keys import natural_goal
from airfl_lightning.studies.tables import StudyTables

COSTS = {"rounds": "round", "airtime": AIRTIME, "energy": ENERGY}


@dataclass(frozen=True)
class Target:
    """A level that a logged column rises or falls to."""

    column: str
    rises: bool
    level: float

    def __str__(self) -> str:
        return f"{self.column}{'>=' if self.rises else '<='}{self.level:g}"

    def costs(self, tables: StudyTables) -> pd.DataFrame:
        """Each of `COSTS` by scheme and seed, for the trials that reach it."""
        values = tables.curves[self.column]
        there = tables.curves[values >= self.level if self.rises else values <= self.level]
        first = there.drop_duplicates(["scheme", "seed"]).set_index(["scheme", "seed"])
        costs = first.reindex(columns=list(COSTS.values())).astype(float)
        costs.loc[costs["round"] == 0] = 0  # The untrained network logs no totals.
        return costs.set_axis(list(COSTS), axis="columns")

    def widest_gap(self, tables: StudyTables) -> int:
        """The most rounds between two looks at the column."""
        logged = tables.curves[tables.curves[self.column].notna()]
        return int(logged.groupby(["scheme", "seed"])["round"].diff().fillna(1).max())


def read_target(tables: StudyTables, given: float | str, metric: str) -> Target:
    """From a level of `metric`, or from text such as `loss<=0.5`."""
    if not tables.trains:
        raise InputError("--target needs training: channel draws do not progress.")
    stated = re.fullmatch(r"(.+?)\s*([<>]?=|[<>])([^<>=]+)", str(given))
    name, sign, text = stated.groups() if stated else (metric, "=", str(given))
    level = math.nan
    with suppress(ValueError):
        level = float(text)
    if not math.isfinite(level):
        raise InputError(f"--target must be a number, or read like 'loss<=0.5', not {given!r}.")
    quantity = find_quantity(tables, name, "--target")
    if quantity.how is None or quantity.is_stated:
        raise InputError(f"--target needs a column that is logged round by round, not {name}.")
    goal = {">": "max", "<": "min"}.get(sign[0]) or natural_goal(quantity.column)
    if goal is None:
        raise InputError(f"--target must say which way: '{name}>={text}' or '{name}<={text}'.")
    if quantity.column in ("accuracy", "accuracy_worst", "accuracy_best") and not 0 <= level <= 1:
        raise InputError(f"--target {given}: accuracy is a fraction, from 0 to 1.")
    return Target(quantity.column, goal == "max", level)
