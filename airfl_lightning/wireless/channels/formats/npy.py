"""NumPy's .npy and .npz files. A header is read and checked before its array."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from airfl_lightning.wireless.channels.formats.value import (
    ONLY_VARIABLE,
    Value,
    Variables,
    each,
    numeric,
)


@contextmanager
def open_array(file: Path) -> Iterator[Variables]:
    """The one array of a .npy file."""
    yield each([ONLY_VARIABLE], lambda _: _value(lambda: file.open("rb")))


@contextmanager
def open_archive(file: Path) -> Iterator[Variables]:
    """The arrays of an .npz file."""
    with zipfile.ZipFile(file) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        yield each(members, lambda name: _value(partial(archive.open, members[name])))


def _value(open_stream: Callable[[], IO[bytes]]) -> Value:
    def read() -> NDArray[Any]:
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    with open_stream() as stream:
        if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            return Value("bytes")
        major, _ = stream.read(2)
        # Version 3 differs from 2 only in the encoding of field names.
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return Value("pickled Python objects, which are never loaded")
    return numeric(dtype, shape, read)
