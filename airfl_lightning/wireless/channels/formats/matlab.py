"""MATLAB files from v5 to v7, read by SciPy one variable at a time."""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from airfl_lightning.wireless.channels.formats.value import (
    Value,
    Variables,
    check_size,
    each,
    numeric,
)

_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 4096
_COMPRESSED = 15
# Array classes. An opaque one is an object such as a string, a table or a datetime.
_SPARSE, _FUNCTION, _OPAQUE = 5, 16, 17


class _Header(NamedTuple):
    name: str
    shape: tuple[int, ...] = ()
    unread_kind: str | None = None


def has_signature(head: bytes) -> bool:
    """Whether a file starts as these do: with text, a version and a mark of the byte order."""
    return head.startswith(b"MATLAB 5") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


@contextmanager
def open_file(file: Path) -> Iterator[Variables]:
    """The variables of a file, whatever objects it also holds."""
    from scipy.io import loadmat

    def read(name: str) -> Value:
        if kind := headers[name].unread_kind:
            return Value(kind)
        check_size(headers[name].shape, 1)
        return _value(loadmat(stream, variable_names=[name])[name])

    with file.open("rb") as stream:
        # The variable without a name is MATLAB's store of the objects' contents.
        headers = {header.name: header for header in _headers(stream) if header.name}
        yield each((name for name in headers if not name.startswith("__")), read)


def _headers(stream: IO[bytes]) -> Iterator[_Header]:
    # `scipy.io.whosmat` would do this, but raises on an opaque variable.
    order = "<" if stream.read(_FILE_HEADER_BYTES)[-2:] == b"IM" else ">"
    position, end = _FILE_HEADER_BYTES, stream.seek(0, os.SEEK_END)
    while position < end:
        stream.seek(position)
        kind, size = struct.unpack(f"{order}II", stream.read(8))
        start = stream.read(min(size, _VARIABLE_HEADER_BYTES))
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start, _VARIABLE_HEADER_BYTES)[8:]
        yield _header(_elements(start, order), order)
        position += 8 + size


def _header(elements: Iterator[bytes], order: str) -> _Header:
    flags, *rest = (next(elements, b"") for _ in range(4))
    array_class = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
    if array_class == _OPAQUE:
        name, _, class_name = (text.decode("latin1") for text in rest)
        return _Header(name, unread_kind=f"MATLAB {class_name}")
    kinds = {_SPARSE: "a sparse matrix", _FUNCTION: "MATLAB function_handle"}
    shape = tuple(np.frombuffer(rest[0], f"{order}i4").tolist())
    return _Header(rest[1].decode("latin1"), shape, kinds.get(array_class))


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if short_size := kind >> 16:  # Up to four bytes share eight with their tag.
            yield data[position + 4 : position + 4 + short_size]
            position += 8
        else:
            yield data[position + 8 : position + 8 + size]
            position += 8 + size + -size % 8


def _value(array: Any) -> Value:
    if type(array) is not np.ndarray:
        return Value("a sparse matrix or MATLAB object")
    if fields := array.dtype.names:
        return Value("struct", array.shape, None, lambda i, f: _value(array[f][i]), fields)
    if array.dtype == object:
        return Value("cell", array.shape, None, lambda i: _value(array[i]))
    return numeric(array.dtype, array.shape, lambda: array)
