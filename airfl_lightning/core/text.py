"""Users' text: a file in any of the usual encodings, and the words of a name."""

import re

from airfl_lightning.core.errors import InputError

#: The library's own ranking follows natural language, and takes some UTF-8 tables for cp1252.
_PREFERENCE = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_32": 3, "utf_16": 3}
_PREFERENCE |= {"utf_16_le": 4, "utf_16_be": 4}


def decode(content: bytes, origin: str) -> str:
    """Text in UTF-8, 16 or 32, or in Windows-1252, less any byte-order mark."""
    from charset_normalizer import from_bytes

    # Numbers and symbols count as "mess", so no amount of it may rule a reading out.
    readings = from_bytes(content, cp_isolation=list(_PREFERENCE), threshold=float("inf"))
    for reading in sorted(readings, key=lambda reading: _PREFERENCE[reading.encoding]):
        if "\0" not in (text := str(reading)):
            return text.lstrip("\ufeff")
    raise InputError(f"{origin} is not plain text: it holds NUL bytes or broken characters.")


def words(name: object) -> list[str]:
    """The words of a name, in lower case.

    >>> words("seg_train"), words("XTest"), words("Xtest"), words("trainImages2")
    (['seg', 'train'], ['x', 'test'], ['x', 'test'], ['train', 'images', '2'])
    """
    text = re.sub(r"(?i)^([xy])(?=train|test|val)", r"\1 ", str(name))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())
