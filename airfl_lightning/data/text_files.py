"""Opening a CSV or JSON Lines file that has a column of text, as a table with a heading."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.table_header import Heading, Row, extent
from airfl_lightning.data.names import tidy
from airfl_lightning.data.reading import Reading, listed, some

JSON_LINES = (".jsonl", ".ndjson", ".json")
# For a file of one column, whose commas need no quotes.
_NO_DELIMITER = "\x1f"


def open_texts(origin: str, file: Path, reading: Reading) -> tuple[Delimited, Heading]:
    """Prose is full of commas and semicolons, so the delimiter is told from the header."""
    table = Delimited.read(file, origin, ".")
    if file.suffix.lower() in JSON_LINES:
        return _open_json_lines(origin, table.text, reading)
    if isinstance(reading.text, int) and reading.header is None:
        raise InputError("`text` is a number, so say with `header` whether the columns have names.")
    found: list[tuple[float, int, str, Row]] = []
    for delimiter in (_NO_DELIMITER, *"\t;|,"):
        sample: list[Row] = []
        with suppress(InputError):  # Reading it in earnest names the line.
            sample.extend(islice(replace(table, delimiter=delimiter).rows(), 100))
        if first := next((row for row in sample if _has_text_column(row[1], reading)), None):
            width = len(first[1])
            alike = sum(len(cells) == width for _, cells in sample) / len(sample)
            found.append(((width > 1) * alike, -len(found), delimiter, first))
    if not found:
        start = [cells for _, cells in islice(table.rows(), 1)]
        seen = f"It starts with {some(start[0], 12)}" if start else "It is empty"
        raise InputError(f"{origin} has no column {reading.text!r} for `text`. {seen}.")
    *_, delimiter, (line, cells) = max(found)
    table = replace(table, delimiter=delimiter, quotes="strict")
    if delimiter == "\t" and _has_loose_quotes(table):
        table = replace(table, quotes="none")
    if reading.header is False:
        return table, Heading([""] * extent(cells), None, list(range(1, line)))
    return table, Heading(cells[: extent(cells)], line, list(range(1, line)))


def _has_loose_quotes(table: Delimited) -> bool:
    """Tabs need no quotes, so many programs leave the text's own, which then swallow rows."""
    try:
        return any("\t" in cell and "\n" in cell for _, cells in table.rows() for cell in cells)
    except InputError:
        return True


def _has_text_column(cells: list[str], reading: Reading) -> bool:
    if isinstance(reading.text, int):
        return extent(cells) >= abs(reading.text)
    return tidy(str(reading.text)).casefold() in (tidy(cell).casefold() for cell in cells)


def _open_json_lines(origin: str, text: str, reading: Reading) -> tuple[Delimited, Heading]:
    """The keys that the options name are its columns, and any other key may hold anything."""
    if reading.header is not None:
        raise InputError("`header` would have no effect on JSON Lines.")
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
