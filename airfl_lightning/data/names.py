"""Numbering the names of classes, users and categories, however they were typed."""

import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError

_LETTERS = 26


def tidy(name: str | bytes) -> str:
    """One spelling for all that look alike, whatever their spaces and invisible characters."""
    text = name.decode("latin-1") if isinstance(name, bytes) else name
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).split())


def number_names(origin: str, what: str, values: NDArray) -> tuple[list[str], NDArray[np.int64]]:
    """The distinct names in sorted order, and each value's place among them."""
    spellings, spelling_of_value = np.unique(values.ravel(), return_inverse=True)
    names, name_of_spelling = np.unique(list(map(tidy, spellings.tolist())), return_inverse=True)
    refuse_twins(origin, what, names.tolist())
    return names.tolist(), name_of_spelling[spelling_of_value].astype(np.int64)


def refuse_twins(origin: str, what: str, names: list[str]) -> None:
    """Refuse names such as setosa and Setosa, which may or may not be one. `what` is a plural."""
    if len(names) > _LETTERS and max(map(len, names)) == 1:
        return  # In handwriting, a and A are two classes.
    seen: dict[object, str] = {}
    for name in names:
        if (twin := seen.setdefault(_gist(name), name)) != name:
            raise InputError(
                f"{origin}: the {what} {twin!r} and {name!r} are ambiguous. Spell them alike if "
                "they are the same, or else rename one."
            )


def _gist(name: str) -> str:
    """Spreadsheets capitalise words, and turn 7 into 7.0."""
    return re.sub(r"(?<=\d)\.0+$|\.$| ", "", name.casefold())
