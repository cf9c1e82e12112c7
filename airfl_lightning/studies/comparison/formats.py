"""A comparison as Markdown, LaTeX or CSV."""

import re

from airfl_lightning.core.errors import InputError, check_choice
from airfl_lightning.studies.comparison.cells import Number, general_notes, layout
from airfl_lightning.studies.comparison.latex import to_latex
from airfl_lightning.studies.comparison.numbers import Comparison
from airfl_lightning.studies.tables import csv_text

FORMATS = ("markdown", "latex", "csv")


def render(comparison: Comparison, format: str) -> str:
    """The text, which ends with a newline. CSV has every digit."""
    check_choice("--format", format, FORMATS)
    if format == "csv":
        if comparison.across:
            raise InputError("--across lays out markdown or latex. CSV has a row for each scheme.")
        return csv_text(comparison.frame)
    schemes, groups = layout(comparison)
    names = ["Scheme", *schemes]
    if format == "latex":
        return to_latex(names, groups, general_notes(comparison))
    columns = [list(map(_markdown, c)) for c in (names, *(c for g in groups for c in g.columns))]
    widths = [max(3, *map(len, column)) for column in columns]
    rows = [list(row) for row in zip(*columns, strict=True)]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [
        f"| {' | '.join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])} |"
        for name, *cells in rows
    ]
    notes = [*general_notes(comparison), *(group.note for group in groups)]
    return "\n".join([*lines, "", *(f"- {_markdown(note)}" for note in notes)]) + "\n"


def _markdown(text: str) -> str:
    if isinstance(text, Number):
        return text
    # An underscore inside a word starts no emphasis.
    return re.sub(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
