"""MATLAB files from v5 to v7, read by SciPy one variable at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from airfl_lightning.wireless.channels.formats.value import (
    Value,
    Variables,
    check_size,
    each,
    numeric,
)

_UNREAD = {"sparse": "a sparse matrix", "function": "MATLAB function_handle"}


def has_signature(head: bytes) -> bool:
    """Whether a file starts as these do: with text, a version and a mark of the byte order."""
    return head.startswith(b"MATLAB 5") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


@contextmanager
def open_file(file: Path) -> Iterator[Variables]:
    """The variables of a file, whatever objects it also holds."""
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    def read(name: str) -> Value:
        if name in objects:
            return Value(f"MATLAB {objects[name]}")
        [(_, shape, kind)] = whosmat(parts[name])
        if kind in _UNREAD:
            return Value(_UNREAD[kind])
        check_size(shape, 1)
        return _value(loadmat(parts[name])[name])

    # The file is split first, since `whosmat` fails on one that holds a string or a table.
    check_size((file.stat().st_size,), 1)
    parts, objects = {}, {}
    with file.open("rb") as stream:
        for name, part in varmats_from_mat(stream):
            if name == "None":  # SciPy's name for any object.
                name, _, kind = (text.decode() for text in loadmat(part)[name].item()[:3])
                objects[name] = kind
            parts[name] = part
    # The variable without a name is MATLAB's store of the objects' contents.
    yield each((name for name in parts if name and not name.startswith("__")), read)


def _value(array: Any) -> Value:
    if type(array) is not np.ndarray:
        return Value("a sparse matrix or MATLAB object")
    if fields := array.dtype.names:
        return Value("struct", array.shape, None, lambda i, f: _value(array[f][i]), fields)
    if array.dtype == object:
        return Value("cell", array.shape, None, lambda i: _value(array[i]))
    return numeric(array.dtype, array.shape, lambda: array)
