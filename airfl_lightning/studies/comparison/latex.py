"""A comparison as LaTeX tables that need only booktabs, and fit one IEEE column."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from airfl_lightning.studies.comparison.cells import EDGE, NONE, Group, Number

# Widths in points, of Times at 8 pt. Estimates, which err on the wide side.
_COLUMN, _LEAST_NAME, _WIDEST_TEXT, _GAP = 250, 48, 60, 6
_AMPLE_NAME = 120  # Groups share a table only if that wraps no name up to this width.
_MOST_LINES = 56  # A float cannot break across pages.
_DAGGER = r"{}^\dagger"
_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{
        char: f"{{{char}}}" for char in "[]*"
    },  # At the start of a row, they would be read as syntax.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\`{}",
    "±": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    NONE: "--",
    EDGE: r"$^\dagger$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def escape(text: str) -> str:
    r"""LaTeX that prints the text as typed.

    >>> print(escape("top_k, 10% & é"))
    top\_k, 10\% \& \'{e}
    """
    return "".join(map(_escape, text)).replace("---", "-{}-{}-")


def to_latex(names: Sequence[str], groups: Sequence[Group], notes: Sequence[str]) -> str:
    """As many tables as the columns and rows need. `names` and each column start with a heading."""
    room = _COLUMN - min(max(_LEAST_NAME, *map(_width, names)), _AMPLE_NAME)
    tables = [
        _table(part, " ".join([*notes, *own_notes]))
        for columns, own_notes in _pack(groups, room)
        for part in _split_rows([list(names), *columns])
    ]
    return "% Needs \\usepackage{booktabs}.\n" + "\n".join(tables)


def _pack(groups: Sequence[Group], room: float) -> Iterator[tuple[list[list[str]], list[str]]]:
    """The columns and notes of each table. A group is split only if it is too wide by itself."""
    columns: list[list[str]] = []
    notes: list[str] = []
    for group in groups:
        fits_alone = _total_width(group.columns) <= _COLUMN - _LEAST_NAME
        for piece in [group.columns] if fits_alone else [[column] for column in group.columns]:
            if columns and _total_width(columns + piece) > room:
                yield columns, notes
                columns, notes = [], []
            columns += piece
            notes += [group.note] * (group.note not in notes)
    yield columns, notes


def _split_rows(columns: list[list[str]]) -> Iterator[list[list[str]]]:
    """Parts that fit a page, each with the headings."""
    room, start, lines = _room(columns), 1, 0
    for index, row in enumerate(zip(*columns, strict=True)):
        height = max(map(_lines, row, room))
        if index > start and lines + height > _MOST_LINES:
            yield [[column[0], *column[start:index]] for column in columns]
            start, lines = index, 0
        lines += height
    yield [[column[0], *column[start:]] for column in columns]


def _room(columns: list[list[str]]) -> list[float]:
    return [_COLUMN - _total_width(columns[1:]), *[_WIDEST_TEXT] * (len(columns) - 1)]


def _lines(text: str, room: float) -> int:
    if isinstance(text, Number) or _width(text) <= room:
        return 1
    return math.ceil(_width(text) / (0.75 * room))  # Wrapped lines are seldom full.


def _table(columns: list[list[str]], note: str) -> str:
    room = _room(columns)
    sides = ["raggedright", *["raggedleft"] * (len(columns) - 1)]
    head, *rows = (
        " & ".join(map(_cell, row, room, sides)) + r" \\" for row in zip(*columns, strict=True)
    )
    lines = [
        r"\begin{table}[!htbp]",
        r"\caption{Comparison of schemes}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{@{{}}l{'r' * (len(columns) - 1)}@{{}}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        rf"\par\smallskip\parbox{{\columnwidth}}{{\scriptsize\raggedright {_breakable(note)}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _cell(text: str, room: float, side: str) -> str:
    if isinstance(text, Number):
        text = re.sub(r"e(-?\d+)", r"{\\times}10^{\1}", text.replace(" ± ", r"\,{\pm}\,"))
        return f"${text.replace('<', '{<}').replace(EDGE, _DAGGER)}$"
    if _width(text) <= room:
        return escape(text)
    return rf"\parbox[t]{{{room:.0f}pt}}{{\{side} {_breakable(text)}\strut}}"


def _breakable(text: str) -> str:
    """Escaped, with places to break in any word that might not fit a line."""
    return " ".join(
        escape(word)
        if all(_width(part) < _LEAST_NAME for part in word.split("-"))
        else r"\allowbreak{}".join(map(escape, word))
        for word in text.split(" ")
    )


def _total_width(columns: Sequence[Sequence[str]]) -> float:
    return sum(
        _GAP
        + max(_width(c) if isinstance(c, Number) else min(_width(c), _WIDEST_TEXT) for c in column)
        for column in columns
    )


def _width(text: str) -> float:
    if isinstance(text, Number):
        widths = {".": 2.4, " ": 1.5, "(": 3.4, ")": 3.4, "e": 15, **dict.fromkeys("±+-<", 6.7)}
        return sum(widths.get(char, 4.3) for char in text)
    return sum(map(_letter_width, text))


def _letter_width(char: str) -> float:
    if "U+" in _escape(char):
        return 34
    if char in " .,:;'()-fijlrt":
        return 2.7
    if char in "MW@%&<>":
        return 7.6
    return 4 if char.isdigit() or (char.islower() and char not in "mw") else 6.3


def _escape(char: str) -> str:
    if char in _ESCAPES or " " <= char <= "~":
        return _ESCAPES.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if "\N{GREEK SMALL LETTER ALPHA}" <= char <= "ω" and char not in "\u03bf\u03c2":
        return f"$\\{unicodedata.name(char).split()[-1].lower().replace('lamda', 'lambda')}$"
    # pdfLaTeX would stop at it. XeLaTeX and LuaLaTeX, which have \Umathchar, print it.
    code = f"(U+{ord(char):04X})"
    return rf"\ifdefined\Umathchar {char}\else{code}\fi{{}}" if char.isprintable() else code
