"""Finding where a table's data starts, under any titles, names and units."""

from collections.abc import Callable, Sequence
from statistics import multimode
from typing import NamedTuple

from airfl_lightning.core.errors import InputError

Row = tuple[int, list[str]]


class Heading(NamedTuple):
    """The columns' names, which may be empty, and the lines above the data."""

    names: list[str]
    header_line: int | None
    skipped_lines: list[int]


def find_heading(
    origin: str,
    sample: Sequence[Row],
    has_header: bool | None,
    number: Callable[[str], complex | None],
) -> Heading:
    """Judge from the table's first rows. Below the header, no row with a number is skipped.

    `number` reads a cell, and gives None if it holds no number.
    """

    def is_number(cells: list[str], column: int) -> bool:
        return column < len(cells) and number(cells[column]) is not None

    body = [cells for _, cells in sample[len(sample) // 2 :]]
    width = max(multimode(map(extent, body)))
    numeric = [
        column
        for column in range(width)
        if 2 * sum(is_number(cells, column) for cells in body) > len(body)
    ]

    def count_numbers(cells: list[str]) -> int:
        return sum(is_number(cells, column) for column in numeric)

    def is_wide(cells: list[str]) -> bool:
        return _filled(cells) >= max(2, width - 1)

    above: list[Row] = []
    for line, cells in sample:
        is_whole = _filled(cells[:width]) == width and count_numbers(cells) == len(numeric)
        awaits_header = not any(is_wide(earlier) for _, earlier in above)
        if is_whole and not (awaits_header and (has_header or _counts_up(cells, has_header))):
            break
        above.append((line, cells))
    headers = [
        (line, cells)
        for line, cells in above
        if is_wide(cells)
        and has_header is not False
        and (has_header or not count_numbers(cells) or _counts_up(cells, has_header))
    ]
    if has_header and not headers:
        raise InputError(f"{origin} has no row that could be the `header`.")
    header_line, names = max(headers, key=lambda row: _filled(row[1]), default=(0, []))
    if len(names) == width - 1:  # R leaves out the name of the column of row names.
        names = ["", *names]
    names = [names[0].removeprefix("#").strip(), *names[1:]] if names else []
    width = max(width, extent(names))
    skipped = []
    for line, cells in above:
        # Such as: carrier, 3.5e9
        is_note = not header_line and extent(cells) != width and not is_number(cells, 0)
        if line > header_line and count_numbers(cells) and not is_note:
            break
        skipped += [line] * (line != header_line)
    return Heading((names + [""] * width)[:width], header_line or None, skipped)


def extent(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _counts_up(cells: list[str], has_header: bool | None) -> bool:
    """pandas names columns 0, 1, 2 and so on."""
    names = [cell for cell in cells if cell][:-1]
    return has_header is None and len(names) > 2 and names == list(map(str, range(len(names))))
