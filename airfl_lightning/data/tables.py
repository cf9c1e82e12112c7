"""A CSV or TSV table: one row a sample, with columns of features, labels and users."""

import math
import unicodedata
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.layout import holds_whole_numbers
from airfl_lightning.data.reading import GENERAL, Reading, TaskName, listed, some
from airfl_lightning.data.samples import Samples, assemble
from airfl_lightning.data.table_header import Heading, Row, extent, find_heading

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_MOST_GUESSED_CLASSES = 20
_MISSING = ("", "?", "n/a", "#n/a", "nan", "null")


def read_table(file: Path, reading: Reading, seed: int) -> DataArrays:
    """By default the last column is the label, and all others are features."""
    origin = f"`dataset` {file}"
    reading.allow("a table", *GENERAL, "label", "features", "ignore", "user", "header", "decimal")
    mark = {"auto": None, "point": ".", "comma": ","}[reading.decimal]
    table = Delimited.read(file, origin, mark)
    sample = list(islice(table.rows(), 100))
    if len(sample) < 2:
        raise InputError(f"{origin} holds {'only one row' if sample else 'nothing'}.")
    columns = _Columns(table, find_heading(table, sample, reading.header), reading, sample)
    lines, inputs, texts = columns.read()
    targets, task, notes = columns.targets(lines, texts[:, : len(columns.label)], reading.task)
    users = None if reading.user is None else texts[:, -1]
    samples = Samples(inputs, targets, users)
    notes = columns.notes() + notes
    if task != "regression" and targets.dtype.kind != "f" and len(columns.label) == 1:
        notes += _lone_classes(lines, texts[:, 0])
    return assemble(origin, samples, None, replace(reading, task=task), seed, notes)


def _lone_classes(lines: list[int], labels: NDArray) -> list[str]:
    return [
        f"only line {lines[row]} has the class {str(labels[row])!r}: if it is {what}"
        for row, what in ((0, "the header, set `header` to true"), (-1, "a total, delete it"))
        if np.count_nonzero(labels == labels[row]) == 1
    ]


class _Columns:
    """Which column plays which part, and the reading of their cells."""

    def __init__(
        self, table: Delimited, heading: Heading, reading: Reading, sample: list[Row]
    ) -> None:
        self._table, self._heading, self._names = table, heading, heading.names
        self._above = {heading.header_line, *heading.skipped_lines}
        self.user, ignored, features, label = (
            [self._find(argument, column) for column in listed(getattr(reading, argument))]
            for argument in ("user", "ignore", "features", "label")
        )
        stated = self.user + ignored + features + label
        if repeated := [column for column in stated if stated.count(column) > 1]:
            raise InputError(f"{table.origin}: {self._title(repeated[:1])} is named twice.")
        # pandas and R write the rows' numbers there, which would give sorted labels away.
        self._has_index = bool(heading.header_line and not self._names[0] and 0 not in stated)
        free = [c for c in range(self._has_index, len(self._names)) if c not in stated]
        if not label and free and max(features, default=-1) > free[-1]:
            raise InputError(
                f"{table.origin}: `features` has {self._title([max(features)])}, which would be "
                "the label by default. Name the label's column with `label`."
            )
        self.label = label or free[-1:]
        self.features = features or [column for column in free if column not in self.label]
        if not (self.features and self.label):
            raise InputError(
                f"{table.origin} needs a column of labels and at least one of features. "
                f"Line {sample[-1][0]} was read as {some(sample[-1][1])}."
            )

    def read(self) -> tuple[list[int], NDArray, NDArray]:
        """Each sample's line, its features, and the text of its label and user cells."""
        lines, inputs, texts = [], [], []
        width, pick = len(self._names), itemgetter(*self.features, self.features[0])
        for line, cells in self._table.rows():
            if line in self._above:
                continue
            if len(cells) < width or extent(cells) > width:
                raise InputError(
                    f"{self._table.origin}: line {line} has {extent(cells)} cells, not {width}."
                )
            inputs.append(self._features(line, pick(cells)[:-1]))
            texts.append([self._text(line, column, cells) for column in self.label + self.user])
            lines.append(line)
        if not lines:
            raise InputError(f"{self._table.origin} holds no rows of numbers.")
        return lines, np.stack(inputs), np.array(texts, np.str_)

    def targets(
        self, lines: list[int], texts: NDArray, task: TaskName
    ) -> tuple[NDArray, TaskName, list[str]]:
        """The targets, their task as far as a table's own rules settle it, and notes."""
        cells = texts.tolist()
        numbers = sum(self._table.number(row[0]) is not None for row in cells)
        is_text = numbers < len(cells) if task == "classification" else 2 * numbers <= len(cells)
        if is_text and len(self.label) == 1 and task in ("auto", "classification"):
            if task == "auto" and len(np.unique(texts)) == len(cells):
                raise InputError(
                    f"{self._table.origin}: no two rows agree in {self._title(self.label)}, "
                    "so it holds no classes. Name the right column with `label`."
                )
            return texts, task, []
        values = np.array(
            [self._numbers(line, self.label, row) for line, row in zip(lines, cells, strict=True)]
        )
        distinct, classes = np.unique(values.ravel(), return_inverse=True)
        if task == "auto" and len(self.label) > 1:
            are_flags = set(distinct) <= {0, 1}
            return values.astype(np.int64) if are_flags else values, task, []
        notes = []
        if task == "auto":
            are_consecutive = np.ptp(distinct) == len(distinct) - 1 and distinct[0] in (0, 1)
            are_classes = are_consecutive or len(distinct) <= _MOST_GUESSED_CLASSES
            are_classes &= len(distinct) <= max(2, len(values) / 2)
            is_whole = holds_whole_numbers(distinct)
            task = "classification" if is_whole and are_classes else "regression"
            notes = [f"its {len(distinct):,} values are taken for {task} (`task`)"] * is_whole
        if task != "classification" or len(self.label) > 1:
            return values, task, notes
        if len(distinct) == 1:
            return texts, task, notes  # Refused, by that one label's name.
        if (distinct != np.arange(len(distinct))).any():
            names = [int(value) if value.is_integer() else value for value in distinct.tolist()]
            notes.append(f"the classes are {some(names, 10)}, in that order")
        return classes, task, notes

    def notes(self) -> list[str]:
        """What was taken for what."""
        line, skipped = self._heading.header_line, self._heading.skipped_lines
        notes = [f"line {line} is the header" if line else "there is no header"]
        notes[0] += " (`header`)"
        if skipped:
            notes.append(f"line{'s' * (len(skipped) > 1)} {some(list(skipped))} skipped")
        if self._has_index:
            notes.append("the unnamed first column is left out")
        if self._table.decimal == "," or self._table.delimiter == ";" or '"' in self._table.text:
            notes.append(f"the decimal mark is '{self._table.decimal}' (`decimal`)")
        notes.append(f"the input is {self._title(self.features)} (`features`)")
        return [*notes, f"the label is {self._title(self.label)} (`label`)"]

    def _features(self, line: int, cells: tuple[str, ...]) -> NDArray:
        joined = "".join(cells)
        if "_" not in joined and (self._table.decimal == "." or "." not in joined):
            try:
                values = np.array(cells, np.float64)
            except ValueError:
                pass
            else:
                if np.isfinite(values).all():
                    return values
        return np.array(self._numbers(line, self.features, cells))

    def _numbers(
        self, line: int, columns: list[int], cells: tuple[str, ...] | list[str]
    ) -> list[float]:
        values = []
        for column, cell in zip(columns, cells, strict=True):
            value = self._table.number(cell)
            if value is None or not math.isfinite(value):
                advice = "Mend it, or give the column to `ignore` or `label`."
                if line == 1:
                    advice += " If the line holds the columns' names, set `header` to true."
                raise self._bad_cell(line, column, cell, f"not a finite number. {advice}")
            values.append(value)
        return values

    def _text(self, line: int, column: int, cells: list[str]) -> str:
        if cells[column].lower() in _MISSING:
            raise self._bad_cell(
                line, column, cells[column], "missing. Fill it, or delete the row."
            )
        if len(cells[column]) > 200:
            raise self._bad_cell(line, column, cells[column], "too long. Is a quote left open?")
        return cells[column]

    def _bad_cell(self, line: int, column: int, cell: str, cause: str) -> InputError:
        where = f"line {line}, {self._title([column])}"
        return InputError(f"{self._table.origin}, {where}: {cell[:40]!r} is {cause}")

    def _find(self, argument: str, column: int | str) -> int:
        found = [i for i, name in enumerate(self._names) if name == str(column)]
        found = found or [i for i, n in enumerate(self._names) if _folded(n) == _folded(column)]
        if len(found) == 1:
            return found[0]
        if isinstance(column, int) and 0 < abs(column) <= len(self._names):
            return column - 1 if column > 0 else column + len(self._names)
        names = f" ({some(self._names, 12)})" if self._heading.header_line else ""
        raise InputError(
            f"`{argument}` {column!r} must name one of the columns{names}, or count from 1 to "
            f"{len(self._names)}."
        )

    def _title(self, columns: list[int]) -> str:
        names = [self._names[column] or column + 1 for column in columns]
        return f"column{'s' * (len(names) > 1)} {some(names, 4)}"


def _folded(name: int | str) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()
