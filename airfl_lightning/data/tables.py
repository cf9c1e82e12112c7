"""A CSV or TSV table: one row a sample, with columns of features, labels and users.

Titles, a row of units, empty rows and an unnamed first column of row numbers are skipped.
Whole-number labels are classes if they take at most 20 values or run from 0 or 1 without a gap, and
there are twice as many rows as values. Classes are renumbered from 0.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.table_header import Heading, extent, find_heading
from airfl_lightning.core.text import words
from airfl_lightning.data.layout import holds_whole_numbers
from airfl_lightning.data.names import number_names
from airfl_lightning.data.reading import (
    DECIMAL_MARKS,
    DECIMAL_REMEDY,
    GENERAL,
    Reading,
    TaskName,
    some,
)
from airfl_lightning.data.samples import Samples
from airfl_lightning.data.splits import Splits
from airfl_lightning.data.table_columns import Columns

_OPTIONS = ("label", "features", "ignore", "one_hot", "user", "header", "decimal")
_MOST_GUESSED_CLASSES = 20
_MISSING = ("", "?", "n/a", "#n/a", "nan", "null")
_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation", "dev"}
_TOTALS = {"total", "totals", "sum", "mean", "average"}


def read_table(file: Path, reading: Reading) -> Splits:
    """By default the last column is the label, and all others are features."""
    origin = f"`dataset` {file}"
    reading.allow("a table", *GENERAL, *_OPTIONS)
    table = Delimited.read(file, origin, DECIMAL_MARKS[reading.decimal], DECIMAL_REMEDY)
    sample = list(islice(table.rows(), 100))
    if len(sample) < 2:
        raise InputError(f"{origin} holds {'only one row' if sample else 'nothing'}.")
    heading = find_heading(origin, sample, reading.header, table.number)
    columns = Columns(origin, heading.names, reading)
    if not (columns.features and columns.label):
        raise InputError(
            f"{origin} needs a column of labels and at least one of features. "
            f"Line {sample[-1][0]} was read as {some(sample[-1][1])}."
        )
    body = Body(table, heading, columns)
    targets, task, notes = body.targets(reading.task)
    body.refuse_doubts(targets, task, reading)
    users = body.names(columns.user[0]) if columns.user else None
    samples = Samples(body.inputs(), targets, users)
    reading = replace(reading, task=task)
    return Splits(origin, samples, None, reading, body.notes + notes, facts=body.facts)


def _look_like_classes(values: NDArray) -> bool:
    distinct = np.unique(values)
    are_consecutive = distinct[0] in (0, 1) and np.ptp(distinct) == len(distinct) - 1
    are_few = are_consecutive or len(distinct) <= _MOST_GUESSED_CLASSES
    return are_few and len(distinct) <= max(2, len(values) / 2) and holds_whole_numbers(distinct)


def _repeats(names: list[str], cells: list[str]) -> bool:
    """As where files were joined, each with its own header and byte-order mark."""
    return [cells[0].lstrip("\ufeff"), *cells[1 : len(names)]] == names


class Body:
    """The rows below the heading. `notes` tells what was taken for what, and `facts` in full."""

    def __init__(self, table: Delimited, heading: Heading, columns: Columns) -> None:
        self._table, self._heading, self._columns = table, heading, columns
        self._lines: list[int] = []
        numeric = [column for column in columns.features if column not in columns.one_hot]
        textual = columns.label + columns.user + columns.one_hot + columns.index
        above, width = {heading.header_line, *heading.skipped_lines}, len(heading.names)
        numbers, texts = [], []
        self._prose: list[str] = []
        for line, cells in table.rows():
            if line in above:
                continue
            if len(cells) < width or extent(cells) > width:
                raise InputError(
                    f"{table.origin}: line {line} has {extent(cells)} cells, not {width}."
                )
            if columns.text and heading.header_line and _repeats(heading.names, cells):
                raise InputError(f"{table.origin}: line {line} repeats the header. Delete it.")
            numbers.append(self._features(line, numeric, [cells[column] for column in numeric]))
            texts.append([self._text(line, column, cells[column]) for column in textual])
            self._prose += [cells[column] for column in columns.text]
            self._lines.append(line)
        if not numbers:
            raise InputError(
                f"{table.origin} holds no rows of {'text' if columns.text else 'numbers'}."
            )
        self._numbers = dict(zip(numeric, np.stack(numbers, axis=1), strict=True))
        self._texts = dict(zip(textual, np.array(texts, np.str_).T, strict=True))
        self.notes = self._describe()
        self.facts: dict[str, Any] = {"target_columns": list(map(self._name, columns.label))}

    def inputs(self) -> NDArray:
        """The features, with a column of 0 and 1 for each category of a `one_hot` column."""
        features = []
        meanings = self.facts["features"] = []
        for column in self._columns.features:
            if column in self._numbers:
                features.append(self._numbers[column])
                meanings.append({"column": self._name(column)})
                continue
            title, origin = self._columns.title([column]), self._table.origin
            names, numbers = number_names(origin, f"categories of {title}", self._texts[column])
            what = f"Encoding the {len(names):,} categories of {title}"
            require_memory(what, 24 * len(names) * len(numbers), "Leave it out with `ignore`.")
            features += [numbers == number for number in range(len(names))]
            meanings += [{"column": self._name(column), "equals": name} for name in names]
            self.notes.append(f"{title} is encoded as {some(names)}")
        return np.stack(features, axis=1, dtype=np.float64)

    def names(self, column: int) -> NDArray:
        """A column of labels or users, in which none may be missing."""
        for line, cell in zip(self._lines, self._texts[column].tolist(), strict=True):
            if cell.lower() in _MISSING:
                raise self._bad_cell(line, column, cell, "missing. Fill it, or delete the row.")
        return self._texts[column]

    def prose(self) -> list[str]:
        """The column of text, in which none may be empty."""
        if "" in self._prose:
            line, column = self._lines[self._prose.index("")], self._columns.text[0]
            raise self._bad_cell(line, column, "", "missing. Fill it, or delete the row.")
        return self._prose

    def targets(self, task: TaskName) -> tuple[NDArray, TaskName, list[str]]:
        """The targets, their task as far as a table's own rules settle it, and notes."""
        label = self._columns.label
        texts = np.stack([self.names(column) for column in label], axis=1)
        cells = texts.tolist()
        numbers = sum(self._table.number(row[0]) is not None for row in cells)
        is_text = numbers < len(cells) if task == "classification" else 2 * numbers <= len(cells)
        if is_text and len(label) == 1 and task in ("auto", "classification"):
            if task == "auto" and len(np.unique(texts)) == len(cells):
                raise InputError(
                    f"{self._table.origin}: no two rows agree in {self._columns.title(label)}, "
                    "so it holds no classes. Name the right column with `label`."
                )
            if task == "auto" and ["NA"] in cells:
                cause = "how R marks a missing value. If it is a class, set `task` classification."
                raise self._bad_cell(self._lines[cells.index(["NA"])], label[0], "NA", cause)
            return texts, task, []
        values = np.array(
            [self._parsed(line, label, row) for line, row in zip(self._lines, cells, strict=True)]
        )
        distinct, classes = np.unique(values.ravel(), return_inverse=True)
        if task == "auto" and len(label) > 1:
            are_flags = set(distinct) <= {0, 1}
            return values.astype(np.int64) if are_flags else values, task, []
        notes = []
        if task == "auto":
            task = "classification" if _look_like_classes(values) else "regression"
            if holds_whole_numbers(distinct):
                notes.append(f"its {len(distinct):,} values are taken for {task} (`task`)")
        if task != "classification" or len(label) > 1:
            return values, task, notes
        if len(distinct) == 1:
            return texts, task, notes  # Refused, by that one label's name.
        names = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        self.facts["class_names"] = list(map(str, names))
        if (distinct != np.arange(len(distinct))).any():
            notes.append(f"the classes are {some(names, 10)}, in that order")
        return classes, task, notes

    def refuse_doubts(self, targets: NDArray, task: TaskName, reading: Reading) -> None:
        """Ask about any row that may be no sample, and any column that may have another part."""
        columns, origin = self._columns, self._table.origin
        labels = self._texts[columns.label[0]].tolist()
        may_be_header = reading.header is None and not self._heading.header_line
        is_lone_name = labels.count(labels[0]) == 1 and self._table.number(labels[0]) is None
        if may_be_header and (is_lone_name or not self._numbers):
            raise InputError(
                f"{origin}: line {self._lines[0]} could be a sample or the columns' names. "
                "Set `header` to true or false."
            )
        is_named_total = labels.count(labels[-1]) == 1 and _TOTALS & set(words(labels[-1]))
        if is_named_total or self._ends_in_sums():
            raise InputError(f"{origin}: line {self._lines[-1]} is a total. Delete it.")
        for column in columns.index:
            cells = self._texts[column]
            has_fractions = any((self._table.number(cell) or 0) % 1 for cell in cells.tolist())
            if has_fractions or _look_like_classes(np.unique(cells, return_inverse=True)[1]):
                raise InputError(
                    f"{origin}: column 1 has no name, but does not look like row numbers. "
                    "Give it to `label`, `features` or `ignore`."
                )
        columns.refuse_ids(self._numbers, targets)
        if columns.is_label_guessed:
            self._refuse_doubtful_label(targets.ravel(), task, reading)

    def _refuse_doubtful_label(self, targets: NDArray, task: TaskName, reading: Reading) -> None:
        columns, origin = self._columns, self._table.origin
        title, texts = columns.title(columns.label), self._texts[columns.label[0]]
        values = {text.casefold() for text in np.unique(texts).tolist()}
        if values <= _SPLITS or columns.names[columns.label[0]].casefold() in ("split", "fold"):
            raise InputError(
                f"{origin}: {title} seems to split the rows, not to label them. Name the label "
                "with `label`, and give this column to `ignore`."
            )
        if targets.dtype.kind == "U":
            return
        first, last = (self._numbers.get(columns.features[end]) for end in (0, -1))
        are_flags = last is not None and set(last) == set(targets) == {0, 1}
        if are_flags and not (targets * last).any():
            raise InputError(
                f"{origin}: {title} seems to be one of several that encode a class, with "
                f"{columns.title(columns.features[-1:])}. Name the label's columns with `label`."
            )
        if first is None or not _look_like_classes(first):
            return
        # As Survived, age, fare, pclass. Names such as x1 and x2 say that both are features.
        stems = [columns.names[column].rstrip("0123456789") for column in columns.features]
        stands_out = first.min() < first.max() and len(stems) > 1 and stems[0] != stems[1]
        if stands_out if task == "classification" else reading.task == "auto":
            raise columns.label_in_doubt(columns.features[0])

    def _name(self, column: int) -> str | int:
        return self._columns.names[column] or column + 1

    def _ends_in_sums(self) -> bool:
        if len(self._lines) < 10 or not self._numbers:
            return False
        columns = self._numbers.values()
        with np.errstate(all="ignore"):
            are_sums = all(np.isclose(c[:-1].sum(), c[-1], rtol=1e-4) for c in columns)
        return are_sums and any(abs(c[-1]) > abs(c[:-1]).max() for c in columns)

    def _describe(self) -> list[str]:
        table, columns = self._table, self._columns
        line, skipped = self._heading.header_line, self._heading.skipped_lines
        notes = [f"line {line} is the header" if line else "there is no header"]
        notes[0] += " (`header`)"
        if skipped:
            notes.append(f"line{'s' * (len(skipped) > 1)} {some(skipped)} skipped")
        if columns.index:
            notes.append("the unnamed first column is left out")
        if table.decimal == "," or table.delimiter == ";" or '"' in table.text:
            notes.append(f"the decimal mark is '{table.decimal}' (`decimal`)")
        notes.append(f"the input is {columns.title(columns.features)} (`features`)")
        return [*notes, f"the label is {columns.title(columns.label)} (`label`)"]

    def _features(self, line: int, columns: list[int], cells: list[str]) -> NDArray:
        joined = "".join(cells)
        if "_" not in joined and (self._table.decimal == "." or "." not in joined):
            with suppress(ValueError):  # NumPy is quick, and reads most rows.
                if np.isfinite(values := np.array(cells, np.float64)).all():
                    return values
        return np.array(self._parsed(line, columns, cells))

    def _parsed(self, line: int, columns: list[int], cells: list[str]) -> list[float]:
        values = []
        for column, cell in zip(columns, cells, strict=True):
            value = self._table.number(cell)
            if value is None or not math.isfinite(value):
                advice = "Mend it, or give the column to `ignore`, `one_hot`, `label` or `text`."
                if line == 1:
                    advice += " If the line holds the columns' names, set `header` to true."
                raise self._bad_cell(line, column, cell, f"not a finite number. {advice}")
            values.append(value)
        return values

    def _text(self, line: int, column: int, cell: str) -> str:
        if len(cell) > 200:
            raise self._bad_cell(line, column, cell, "too long. Is a quote left open?")
        return cell

    def _bad_cell(self, line: int, column: int, cell: str, cause: str) -> InputError:
        where = f"line {line}, {self._columns.title([column])}"
        return InputError(f"{self._table.origin}, {where}: {cell[:40]!r} is {cause}")
