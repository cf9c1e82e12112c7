"""Telling from their names which columns of a table belong to one array of coefficients."""

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import words
from airfl_lightning.wireless.channels.formats.value import ONLY_VARIABLE, PARTS

#: The column of a coefficient, or the two columns of its real and imaginary parts.
Entry = tuple[int, ...]
_PART_WORDS = {word for pair in PARTS for word in pair}


def group_columns(names: dict[int, str], has_index: bool) -> dict[str, list[Entry]]:
    """Columns belong together if only a number tells their names apart.

    >>> group_columns({0: "h1Re", 1: "h1Im", 2: "h2Re", 3: "h2Im", 4: "snr_db"}, True)
    {'array': [(0, 1), (2, 3)]}
    >>> group_columns({0: "h1", 1: "h2", 2: "snr_db"}, True)
    {'h': [(0,), (1,)], 'snr_db': [(2,)], 'array': [(0,), (1,), (2,)]}
    """
    entries = _pairs(names)
    paired = {column for entry in entries for column in entry}
    for column, name in names.items():
        own = set(words(name))
        if not paired and own & {"phase", "angle"}:
            raise InputError(f"Its column {name} is not read: give columns real and imag instead.")
        # Without an index, it could be one; and a gain could be meant to scale the parts.
        is_aside = paired and has_index and not own & {"gain", "loss", "pathloss", "pl"}
        if column not in paired and not is_aside:
            entries.append((column,))
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        stem = [w for w in words(names[entry[0]]) if not w.isdigit() and w not in _PART_WORDS]
        groups.setdefault("_".join(stem) or "channel", []).append(entry)
    if len(groups) == 1:
        return {ONLY_VARIABLE: entries}
    return groups | {ONLY_VARIABLE: [entry for entry in entries if len(entry) == 1 + bool(paired)]}


def is_part(name: str) -> bool:
    """Whether a column is named as a real or an imaginary part."""
    return not _PART_WORDS.isdisjoint(words(name))


def _pairs(names: dict[int, str]) -> list[Entry]:
    parts = {column: words(name) for column, name in names.items() if is_part(name)}
    for pair in PARTS:
        real, imaginary = (
            {tuple(w for w in own if w != part): c for c, own in parts.items() if part in own}
            for part in pair
        )
        if real.keys() == imaginary.keys() and 2 * len(real) == len(parts):
            return [(real[stem], imaginary[stem]) for stem in real]
    raise InputError(
        f"Its columns {', '.join(names[column] for column in list(parts)[:8])} are named as real "
        "or imaginary parts, but do not pair up. Add what is missing, or rename them."
    )
