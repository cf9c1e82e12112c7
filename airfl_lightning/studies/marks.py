"""Marks after a scheme's name in a table, for what a reader must know before comparing its row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from airfl_lightning.studies.tables import EDITS, ENDED_BY, StudyTables

_FREE, _UNAUDITED = ("free", "\N{PILCROW SIGN}"), ("unaudited", "?")


@dataclass(frozen=True)
class Mark:
    """A symbol and its note.

    Attributes:
        column: The mark's name in CSV, and the column of `curves.csv` that tells, if one does.
    """

    column: str
    symbol: str
    note: str


#: Which rounds have each mark. A scheme has it if any round of any of its finished trials does.
MARKS: dict[Mark, Callable[[pd.Series], "pd.Series[bool]"]] = {
    Mark(
        "oracle",
        "\N{DOUBLE DAGGER}",
        "Used the true channels or the true gradient, which no real system knows.",
    ): lambda used: used == 1,
    Mark(
        EDITS, "\N{SECTION SIGN}", "Some trials ran before an accepted edit to their code."
    ): lambda options: options != "",
    Mark(
        ENDED_BY,
        "\N{DOUBLE VERTICAL LINE}",
        "In some trials, --rounds came before the end of the budget.",
    ): lambda options: options == "rounds",
}


def marks_by_scheme(tables: StudyTables) -> dict[str, list[Mark]]:
    """Each scheme's marks, which may be none."""
    curves = tables.curves
    marks: dict[str, list[Mark]] = {scheme: [] for scheme in tables.results["scheme"]}
    for mark in (mark for mark in MARKS if mark.column in curves):
        for scheme in set(curves["scheme"][MARKS[mark](curves[mark.column])]):
            marks[scheme].append(mark)
    for row in [] if tables.audit is None else tables.audit.to_dict("records"):
        name, symbol = _UNAUDITED if row["kind"] == "unaudited" else _FREE
        marks.setdefault(row["scheme"], []).append(
            Mark(name, symbol, row["finding"].replace("`", ""))
        )
    return marks


def marked(name: str, marks: Iterable[Mark]) -> str:
    """A row's name, followed by the symbols of these marks."""
    return " ".join([name, *dict.fromkeys(mark.symbol for mark in marks)])


def mark_notes(marks: Iterable[Mark]) -> list[str]:
    """A note for each of these marks."""
    return [f"{mark.symbol} {mark.note}" for mark in dict.fromkeys(marks)]
