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
from typing import Literal

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import decode

#: In order of trust: a comma may be a decimal mark, and a space may be anywhere.
_DELIMITERS = "\t;|, "
_REMEDY = "Save it with commas between cells, and with no marks between thousands."
_NUMERIC = re.compile(r"[-+\d.,eEij() ']+")
_DIGITS = re.compile(r"\d[\d.,' ]*\d")
_THOUSANDS = {".": ",' ", ",": ".' "}
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}([{others}]\d{{3}})+([{mark}]\d+)?")
    for mark, others in _THOUSANDS.items()
}


@dataclass(frozen=True)
class Delimited:
    """A table's text, and how it is written. `origin` opens every message about it.

    With strict `quotes`, one that is left open is an error. With none, a quote is plain text.
    """

    origin: str
    text: str
    delimiter: str
    decimal: str = "."
    quotes: Literal["loose", "strict", "none"] = "loose"

    @classmethod
    def read(
        cls, file: Path, origin: str, decimal: str | None = None, remedy: str = _REMEDY
    ) -> "Delimited":
        """`decimal` is "." or ",", or None to tell it from the numbers or else advise `remedy`."""
        try:
            return cls.from_bytes(file.read_bytes(), origin, decimal, remedy)
        except OSError as error:
            raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error

    @classmethod
    def from_bytes(
        cls, content: bytes, origin: str, decimal: str | None = None, remedy: str = _REMEDY
    ) -> "Delimited":
        """As `read`, for a file's contents."""
        text = decode(content, origin).replace("\r\n", "\n").replace("\r", "\n")
        if stated := re.match(r'"?sep=([\t;|, :])"?[\t;,]*(?=\n)', text):  # Excel's convention.
            table = cls(origin, text[stated.end() :], stated[1])
        else:
            tables = (cls(origin, text, delimiter) for delimiter in _DELIMITERS)
            table = next(filter(cls._has_columns, tables), cls(origin, text, ","))
        return replace(table, decimal=decimal or table.decimal_mark(remedy))

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and stripped cells of each row that holds anything."""
        lines = (match[0] for match in re.finditer(r".*\n|.+", self.text))
        reader = csv.reader(
            lines,
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=self.quotes == "strict",
            quoting=csv.QUOTE_NONE if self.quotes == "none" else csv.QUOTE_MINIMAL,
        )
        start = 1
        try:
            for row in reader:
                if any(cells := list(map(str.strip, row))):
                    yield reader.line_num, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{self.origin}, line {start}: {error}. Is a quote left open?"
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

    def decimal_mark(self, remedy: str) -> str:
        """The mark that its numbers point to. If they leave a doubt, `remedy` is advised."""
        # Spreadsheets delimit by semicolons where commas are decimal, and points group digits.
        suspects = {",": "," * ('"' in self.text), ";": ".,"}.get(self.delimiter, ",")
        if not any(mark in self.text for mark in suspects):
            return "."
        votes: Counter[str] = Counter()
        doubt = ""
        for line, cells in self.rows():
            for cell in (_ascii(cell) for cell in cells if "," in cell or "." in cell):
                for digits in _DIGITS.findall(cell) if _NUMERIC.fullmatch(cell) else ():
                    marks = "".join(mark for mark in ".," if _reads_with(mark, digits))
                    votes[marks] += "," in digits or "." in digits
                    if marks == ".," and set(suspects) & set(digits):
                        doubt = doubt or f"line {line}: {cell!r}"
            if votes["."] + votes[","] > 100:
                break
        if doubt and self.delimiter != "," and not votes["."] + votes[","]:
            raise InputError(
                f"{self.origin}, {doubt} is ambiguous, since its mark may stand before decimals "
                f"or between thousands. {remedy}"
            )
        return max(".,", key=votes.__getitem__)  # The minority then fail, with their lines.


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
