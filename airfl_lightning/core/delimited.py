r"""CSV and its kin as spreadsheets save them: any usual encoding, delimiter and decimal mark.

>>> table = Delimited.from_bytes(b"a;b\r\n1,5;-2.000,25\r\n", "example")
>>> [(line, [table.plain(cell) for cell in cells]) for line, cells in table.rows()]
[(1, ['a', 'b']), (2, ['1.5', '-2000.25'])]
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import decode

#: In order of trust: a comma may be a decimal mark, and a space may be anywhere.
_DELIMITERS = "\t;|, "
_NUMERIC = re.compile(r"[-+\d.,eEij() ']+")
_DIGITS = re.compile(r"\d[\d.,' ]*\d")
_THOUSANDS = {".": ",' ", ",": ".' "}
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}([{others}]\d{{3}})+([{mark}]\d+)?")
    for mark, others in _THOUSANDS.items()
}


@dataclass(frozen=True)
class Delimited:
    """A table's text, and how it is written. `origin` opens every message about it."""

    origin: str
    text: str
    delimiter: str
    decimal: str = "."

    @classmethod
    def read(cls, file: Path, origin: str, decimal: str | None = None) -> "Delimited":
        """Read a file. `decimal` is "." or ",", or None to tell it from the numbers."""
        try:
            return cls.from_bytes(file.read_bytes(), origin, decimal)
        except OSError as error:
            raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error

    @classmethod
    def from_bytes(cls, content: bytes, origin: str, decimal: str | None = None) -> "Delimited":
        """As `read`, for a file's contents."""
        text = decode(content, origin).replace("\r\n", "\n").replace("\r", "\n")
        if stated := re.match(r'"?sep=([\t;|, :])"?[\t;,]*(?=\n)', text):  # Excel's convention.
            table = cls(origin, text[stated.end() :], stated[1])
        else:
            tables = (cls(origin, text, delimiter) for delimiter in _DELIMITERS)
            table = next(filter(cls._has_columns, tables), cls(origin, text, ","))
        return replace(table, decimal=decimal or table._decimal_mark())

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and stripped cells of each row that holds anything."""
        lines = (match[0] for match in re.finditer(r".*\n|.+", self.text))
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if any(cells := list(map(str.strip, row))):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(
                f"{self.origin}, line {reader.line_num}: {error}. Is a quote left open?"
            ) from error

    def plain(self, cell: str) -> str:
        """A number as `float` or `complex` reads it. Misplaced marks stay, and so fail there."""
        cell = _ascii(cell)
        if self.decimal == ",":
            return _DIGITS.sub(self._ungrouped, cell).translate({44: ".", 46: ","})
        return _DIGITS.sub(self._ungrouped, cell)

    def number(self, cell: str) -> float | None:
        """The real number in a cell, if it holds one."""
        with suppress(ValueError):
            return None if "_" in cell else float(self.plain(cell))
        return None

    def _ungrouped(self, digits: re.Match[str]) -> str:
        if not _GROUPED[self.decimal].fullmatch(digits[0]):
            return digits[0]
        return digits[0].translate(dict.fromkeys(map(ord, _THOUSANDS[self.decimal])))

    def _has_columns(self) -> bool:
        with suppress(InputError):
            widths = [len(cells) for _, cells in islice(self.rows(), 200)]
            return 2 * sum(width > 1 for width in widths) > len(widths)
        return False

    def _decimal_mark(self) -> str:
        if "," not in self.text or (self.delimiter == "," and '"' not in self.text):
            return "."
        votes: Counter[str] = Counter()
        for _, cells in self.rows():
            for cell in (_ascii(cell) for cell in cells if "," in cell or "." in cell):
                for digits in _DIGITS.findall(cell) if _NUMERIC.fullmatch(cell) else ():
                    marks = [mark for mark in ".," if _reads_with(mark, digits)]
                    votes["".join(marks)] += "," in digits or "." in digits
                    votes["unsure comma"] += len(marks) == 2 and "," in digits
            if votes["."] + votes[","] > 100:
                break
        if votes["."] != votes[","]:  # The minority then fail as numbers, with their lines.
            return max(".,", key=votes.__getitem__)
        # Every mark is as in 1,234. Spreadsheets delimit by commas unless those are decimal.
        return "," if votes["unsure comma"] and self.delimiter != "," else "."


def _ascii(cell: str) -> str:
    if cell.isascii():
        return cell
    # NFKC alone would make 10² into 102.
    folded = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return "".join(folded).replace("\N{MINUS SIGN}", "-").replace("\u2019", "'")


def _reads_with(mark: str, digits: str) -> bool:
    return bool(re.fullmatch(rf"\d+([{mark}]\d+)?", digits) or _GROUPED[mark].fullmatch(digits))
