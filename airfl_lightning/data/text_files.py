"""Opening a CSV or JSON Lines file that has a column of text, as a table with a heading."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.suffixes import JSON_LINES
from airfl_lightning.core.table_header import Heading, Row, extent
from airfl_lightning.data.names import tidy
from airfl_lightning.data.reading import DECIMAL_MARKS, DECIMAL_REMEDY, Reading, listed, some

# For a file of one column, whose commas need no quotes.
_NO_DELIMITER = "\x1f"
# UTF-8's own accents and quotes, or a word in another script.
_NOT_WINDOWS_1252 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x80-\xff]{6}")


def open_texts(origin: str, file: Path, reading: Reading) -> tuple[Delimited, Heading]:
    """Prose is full of commas and semicolons, so the delimiter is told from the header."""
    table = Delimited.read(file, origin, ".")
    _refuse_garbling(origin, file.read_bytes())
    if file.suffix.lower() in JSON_LINES:
        return _open_json_lines(origin, table.text, reading)
    if isinstance(reading.text, int) and reading.header is None:
        raise InputError("`text` is a number, so say with `header` whether the columns have names.")
    is_plain = file.suffix.lower() == ".txt"
    only_first = reading.text == 1 and reading.label is None and reading.user is None
    is_sentences = is_plain and only_first and not reading.header
    found: list[tuple[float, int, str, Row]] = []
    for delimiter in (_NO_DELIMITER, "\t", *("" if is_sentences else ";|,")):
        sample: list[Row] = []
        with suppress(InputError):  # Reading it in earnest names the line.
            sample.extend(islice(replace(table, delimiter=delimiter).rows(), 100))
        if first := _first_row(sample, reading):
            width = len(first[1])
            alike = sum(len(cells) == width for _, cells in sample) / len(sample)
            found.append(((width > 1) * alike, -len(found), delimiter, first))
    if not found:
        start = [cells for _, cells in islice(table.rows(), 1)]
        seen = f"It starts with {some(start[0], 12)}" if start else "It is empty"
        raise InputError(f"{origin} has no column {reading.text!r} for `text`. {seen}.")
    *_, delimiter, (line, cells) = max(found)
    table = replace(table, delimiter=delimiter, quotes="strict")
    needs_no_quotes = delimiter == "\t" or (is_plain and delimiter == _NO_DELIMITER)
    if needs_no_quotes and _has_loose_quotes(table):
        table = replace(table, quotes="none")
    if reading.label is not None:
        mark = DECIMAL_MARKS[reading.decimal] or table.decimal_mark(DECIMAL_REMEDY)
        table = replace(table, decimal=mark)
    if reading.header is False:
        return table, Heading([""] * extent(cells), None, [])
    return table, Heading(cells[: extent(cells)], line, list(range(1, line)))


def _refuse_garbling(origin: str, content: bytes) -> None:
    """What is no Unicode is read as Windows-1252. That harms no number, but it would a word."""
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if b"\0" not in content and _NOT_WINDOWS_1252.search(content):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{origin}, line {line} is not in UTF-8, nor is the file in Windows-1252. "
                "Save all of it as UTF-8."
            ) from None


def _first_row(sample: list[Row], reading: Reading) -> Row | None:
    """The first with the column of text. Only titles, which are narrower, may stand above it."""
    widest = 0
    for line, cells in sample:
        if extent(cells) > widest and _has_text_column(cells, reading):
            return line, cells
        widest = max(widest, extent(cells))
    return None


def _has_loose_quotes(table: Delimited) -> bool:
    """Many programs leave the text's own quotes as they are, which then swallow rows."""
    tab = "\t" if table.delimiter == "\t" else ""
    try:
        return any(tab in cell and "\n" in cell for _, cells in table.rows() for cell in cells)
    except InputError:
        return True


def _has_text_column(cells: list[str], reading: Reading) -> bool:
    if isinstance(reading.text, int):
        return extent(cells) >= abs(reading.text)
    return tidy(str(reading.text)).casefold() in (tidy(cell).casefold() for cell in cells)


def _open_json_lines(origin: str, text: str, reading: Reading) -> tuple[Delimited, Heading]:
    """The keys that the options name are its columns, and any other key may hold anything."""
    if reading.header is not None or reading.decimal != "auto":
        name = "decimal" if reading.header is None else "header"
        raise InputError(f"`{name}` would have no effect on JSON Lines.")
    keys = [str(key) for c in (reading.text, reading.label, reading.user) for key in listed(c)]

    class JsonLines(Delimited):
        def rows(self) -> Iterator[Row]:
            for number, line in enumerate(text.split("\n"), start=1):
                if line.strip():
                    yield number, _cells(f"{origin}, line {number}", line, keys)

    return JsonLines(origin, text, ""), Heading(keys, None, [])


def _cells(place: str, line: str, keys: list[str]) -> list[str]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{place} is no JSON object. JSON Lines has one whole object a line.")
    for key in keys:
        if key not in record:
            raise InputError(f"{place} has no key {key!r}; it has {some(list(record))}.")
        if isinstance(record[key], list | dict):
            raise InputError(f"{place}: {key!r} must hold one text or number.")
    return ["" if record[key] is None else str(record[key]).strip() for key in keys]
