"""CSV files: a matrix of numbers such as `1e-4-2e-4i`, or rows under columns such as `node`."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import multimode
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.table_header import extent, find_heading
from airfl_lightning.core.text import decode
from airfl_lightning.wireless.channels.formats.columns import Entry, group_columns, is_part
from airfl_lightning.wireless.channels.formats.value import (
    ONLY_VARIABLE,
    Value,
    Variables,
    each,
    join_parts,
)

_ORIGIN = "The table"
_MEMORY_PER_BYTE = 12
_SAMPLE = 100
# Column names that say which entry a row holds, and the axes that they become.
_INDEX_COLUMNS = {
    **dict.fromkeys(("node", "user", "ue", "device", "client"), "node"),
    **dict.fromkeys(("antenna", "ant"), "antenna"),
    **dict.fromkeys(("round", "time", "snapshot"), "round"),
    **{name: name for name in ("subcarrier", "path", "ray", "cluster", "tap")},
}
_ROW_NAMES = ("", "index", "unnamed: 0")  # As pandas and R write them.


class _Row(NamedTuple):
    line: int
    cells: list[str]


def is_text(head: bytes) -> bool:
    """Whether a file starts as text does."""
    with suppress(InputError):
        return bool(decode(head, _ORIGIN))
    return False


@contextmanager
def open_file(file: Path) -> Iterator[Variables]:
    """The arrays of a table."""
    require_memory(_ORIGIN, _MEMORY_PER_BYTE * file.stat().st_size, "Save it as .npy.")
    yield read_table(Delimited.read(file, _ORIGIN))


def read_table(table: Delimited) -> Variables:
    """One array; or several for `variable` to choose from, if the columns are of several kinds.

    An array is `[row, column]`, unless index columns name its axes.
    """
    if table.delimiter == " ":  # The spaces in 1 + 2i separate nothing.
        table = replace(table, text=re.sub(r"(?<=\S) ([-+]) +(?=[\d.])", r"\1", table.text))
    names, rows = _header_and_rows(table)
    index = {c: axis for c, name in enumerate(names) if (axis := _index_axis(name))}
    columns = [column for column in range(len(rows[0].cells)) if column not in index]
    columns = [c for c in columns if not _holds_labels(table, names, rows, c)] or columns
    if not columns:
        raise InputError(f"{_ORIGIN} has no column of coefficients beside {', '.join(names)}.")

    groups: dict[str, list[Entry]] = {ONLY_VARIABLE: [(column,) for column in columns]}
    if names:
        groups = group_columns({column: names[column] for column in columns}, bool(index))

    def array(name: str) -> Value:
        entries = groups[name]
        used = sorted(column for entry in entries for column in entry)
        cells = {c: np.array([_required(table, row, c) for row in rows]) for c in used}
        values = np.stack([_joined(*(cells[c] for c in entry)) for entry in entries], axis=1)
        values, axes = _by_index(table, rows, index, values) if index else (values, None)
        words = ""
        if names:
            unused = _listed(names, [column for column in columns if column not in used])
            words = f" from the columns {_listed(names, used)}{unused and ', without '}{unused}"
        kind = "complex" if np.iscomplexobj(values) else "real"
        return Value(kind, values.shape, lambda: values, axes=axes, origin=words)

    return each(groups, array)


def _listed(names: list[str], columns: list[int]) -> str:
    return ", ".join(names[column][:40] for column in columns[:8]) + ", ..." * (len(columns) > 8)


def _joined(real: NDArray[Any], imaginary: NDArray[Any] | None = None) -> NDArray[Any]:
    if imaginary is None:
        return real
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise InputError("Its columns are real and imaginary parts, but hold i or j.")
    return join_parts(real, imaginary)


def _number(table: Delimited, cell: str) -> float | complex | None:
    text = re.sub(r"\s*([-+])\s*", r"\1", table.plain(cell).strip("()[] "))
    text = re.sub(r"(?<=[\d.])\s?\*?[ijIJ]$", "j", text.replace("+-", "-"))
    text = re.sub(r"(^|[-+])[ij]\*?([\d.]+(?:[eE][-+]?\d+)?)$", r"\1\2j", text)  # 1+j2
    if "_" not in text and text not in ("j", "J"):
        with suppress(ValueError):
            if text.endswith("j"):
                return complex(text)
            if "(" not in cell:  # To a spreadsheet, (80) may be -80.
                return float(text)
    return None


def _required(table: Delimited, row: _Row, column: int) -> float | complex:
    if (number := _number(table, cell := row.cells[column])) is None:
        found = f"holds {cell[:40]!r}, not a number such as 1e-4-2e-4i" if cell else "is empty"
        raise InputError(f"Line {row.line}, column {column + 1} {found}.")
    return number


def _header_and_rows(table: Delimited) -> tuple[list[str], list[_Row]]:
    """The columns' names, if any, and the rows of data, all equally wide."""
    rows = [_Row(line, cells[: extent(cells)]) for line, cells in table.rows()]
    data = [row for row in rows if not _is_comment(row)]
    if not any(_number(table, cell) is not None for row in data[:_SAMPLE] for cell in row.cells):
        raise InputError("It is text, but no CSV table of numbers.")
    heading = find_heading(_ORIGIN, data[:_SAMPLE], False, partial(_number, table))
    data = [row for row in data if row.line not in heading.skipped_lines]
    if data and _numbers_the_columns(data[0], data[1:]):
        del data[0]
    if not data:
        raise InputError("It has a header, but no rows.")
    width = max(multimode(len(row.cells) for row in data))
    for row in data:
        if len(row.cells) != width:
            raise InputError(f"Line {row.line} has {len(row.cells)} cells, but others {width}.")
    return _column_names([row for row in rows if row.line < data[0].line], width), data


def _column_names(above: list[_Row], width: int) -> list[str]:
    """The last row that is wide enough and names an index, since units may follow; or the last."""
    headers = []
    for _, cells in above:
        has_lone_mark = cells[0] in ("#", "%") and len(cells) > width
        headers.append([name.lstrip("#% ") for name in cells[int(has_lone_mark) :]])
    for names in reversed(headers):
        if len(names) >= width and any(map(_index_axis, names)):
            if len(names) > width:
                raise InputError(f"Its header has {len(names)} columns, but its rows have {width}.")
            return names
    return headers[-1] if headers and len(headers[-1]) == width else []


def _is_comment(row: _Row) -> bool:
    # A spreadsheet's #N/A or #DIV/0! is a fault in the data, and must be reported.
    return row.cells[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0!?]+", row.cells[0])


def _numbers_the_columns(row: _Row, below: list[_Row]) -> bool:
    """Whether it is a header such as 0,1,2, which pandas writes for columns without names."""
    cells = (
        row.cells[1:] if row.cells[0].casefold() in (*_ROW_NAMES, *_INDEX_COLUMNS) else row.cells
    )
    starts = (0, 1) if len(row.cells) > 1 else (0,)
    if not any(cells == [str(start + i) for i in range(len(cells))] for start in starts):
        return False
    return cells != row.cells or any(not c.isdigit() for other in below for c in other.cells)


def _index_axis(name: str) -> str | None:
    return _INDEX_COLUMNS.get(re.sub(r"[ _.-]?(id|index|idx|no)$", "", name.casefold()))


def _holds_labels(table: Delimited, names: list[str], rows: list[_Row], column: int) -> bool:
    """Whether a column has row names or notes."""
    if names and column == 0 and names[0].casefold() in _ROW_NAMES:
        return True
    if (column and not names) or (names and is_part(names[column])):
        return False
    # A column of numbers in a notation that is not read is a fault, and no list of names.
    cells = (row.cells[column] for row in rows)
    return all(cell[:1].isalpha() and _number(table, cell) is None for cell in cells)


def _by_index(
    table: Delimited, rows: list[_Row], index: dict[int, str], values: NDArray[Any]
) -> tuple[NDArray[Any], str]:
    """One axis for each index column, and one more if there are several columns of values."""
    axes = list(index.values())
    if len(set(axes)) < len(axes):
        raise InputError(f"Two of its columns mean the same axis: {', '.join(axes)}.")
    places = [_places(table, rows, column) for column in index]
    line_of: dict[tuple[int, ...], int] = {}
    for row in rows:
        at = tuple(place[row.cells[column]] for place, column in zip(places, index, strict=True))
        if line_of.setdefault(at, row.line) != row.line:
            raise InputError(f"Lines {line_of[at]} and {row.line} have the same {', '.join(axes)}.")
    shape = tuple(map(len, places))
    if len(rows) < math.prod(shape):
        gap = next(at for at in itertools.product(*map(range, shape)) if at not in line_of)
        labels = (f"{a} {list(place)[i]}" for a, place, i in zip(axes, places, gap, strict=True))
        raise InputError(f"It has no row for {', '.join(labels)}.")
    array = np.empty((*shape, values.shape[1]), values.dtype)
    array[tuple(np.transpose(list(line_of)))] = values
    if values.shape[1] > 1 or "node" not in axes:
        axes.append(next(name for name in ("node", "antenna", "column") if name not in axes))
    return array.reshape(array.shape[: len(axes)]), ",".join(axes)


def _places(table: Delimited, rows: list[_Row], column: int) -> dict[str, int]:
    """Each label's place on its axis: by size if all are numbers, else by first appearance."""
    labels = list(dict.fromkeys(row.cells[column] for row in rows))
    if all(table.number(label) is not None for label in labels):
        labels.sort(key=lambda label: table.number(label) or 0)
    return {label: place for place, label in enumerate(labels)}
