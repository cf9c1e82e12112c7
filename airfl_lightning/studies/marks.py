"""Marks after a scheme's name in a table, for what a reader must know before comparing its row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from airfl_lightning.studies.tables import EDITS, ENDED_BY, StudyTables

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Mark:
    """A scheme has it if any round of any of its finished trials does.

    Attributes:
        column: The column of `curves.csv` that tells, and the mark's name in CSV.
        holds: For that column, which rounds have it.
    """

    column: str
    holds: Callable[["pd.Series"], "pd.Series[bool]"]
    symbol: str
    note: str


MARKS = (
    Mark(
        "oracle",
        lambda used: used == 1,
        "\N{DOUBLE DAGGER}",
        "Used the true channels or the true gradient, which no real system knows.",
    ),
    Mark(
        EDITS,
        lambda options: options != "",
        "\N{SECTION SIGN}",
        "Some trials ran before an accepted edit to their code.",
    ),
    Mark(
        ENDED_BY,
        lambda options: options == "rounds",
        "\N{LOZENGE}",
        "In some trials, --rounds came before the end of the budget.",
    ),
)


def marks_by_scheme(tables: StudyTables) -> dict[str, list[Mark]]:
    """Each scheme's marks, which may be none."""
    curves = tables.curves
    marks: dict[str, list[Mark]] = {scheme: [] for scheme in tables.results["scheme"]}
    for mark in (mark for mark in MARKS if mark.column in curves):
        for scheme in set(curves["scheme"][mark.holds(curves[mark.column])]):
            marks[scheme].append(mark)
    return marks


def marked(name: str, marks: Iterable[Mark]) -> str:
    """A row's name, followed by the symbols of these marks."""
    return " ".join([name, *(mark.symbol for mark in dict.fromkeys(marks))])


def mark_notes(marks: Iterable[Mark]) -> list[str]:
    """A note for each of these marks."""
    return [f"{mark.symbol} {mark.note}" for mark in dict.fromkeys(marks)]
