"""A comparison as LaTeX tables that need only booktabs, and fit one IEEE column."""

import math
import re
from collections.abc import Iterator, Sequence

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

from airfl_lightning.studies.comparison.cells import EDGE, Group, Number

# Widths in points, of Times at 8 pt. Estimates, which err on the wide side.
_COLUMN, _LEAST_NAME, _WIDEST_TEXT, _GAP = 250, 48, 60, 6
_AMPLE_NAME = 120  # Groups share a table only if that wraps no name up to this width.
_MOST_LINES = 56  # A float cannot break across pages.
_DAGGER = r"{}^\dagger"
# At the start of a row, brackets and a star would be read as syntax.
_OWN = {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar{}", "`": r"\`{}"}
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[UnicodeToLatexConversionRule(RULE_DICT, str.maketrans(_OWN)), "defaults"],
    replacement_latex_protection="braces-after-macro",
    # pdfLaTeX would stop at it. XeLaTeX and LuaLaTeX, which have \Umathchar, print it.
    unknown_char_policy=lambda char: rf"\ifdefined\Umathchar {char}\else(U+{ord(char):04X})\fi{{}}",
    unknown_char_warning=False,
)


def escape(text: str) -> str:
    r"""LaTeX that prints the text as typed.

    >>> print(escape("top_k, 10% & é"))
    top\_k, 10\% \& \'e
    """
    return str(_ENCODER.unicode_to_latex(text)).replace("---", "-{}-{}-")


def to_latex(names: Sequence[str], groups: Sequence[Group], notes: Sequence[str]) -> str:
    """As many tables as the columns and rows need. `names` and each column start with a heading."""
    room = _COLUMN - min(max(map(_width, names)), _AMPLE_NAME)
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
    if not char.isascii() and "U+" in escape(char):
        return 34
    if char in " .,:;'()-fijlrt":
        return 2.7
    if char in "MW@%&<>":
        return 7.6
    return 4 if char.isdigit() or (char.islower() and char not in "mw") else 6.3
