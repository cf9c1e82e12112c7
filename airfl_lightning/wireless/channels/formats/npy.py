"""NumPy's .npy and .npz files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels.formats.value import (
    ONLY_VARIABLE,
    Value,
    Variables,
    check_size,
    each,
    numeric,
)


@contextmanager
def open_array(file: Path) -> Iterator[Variables]:
    """The one array of a .npy file."""
    yield each(
        [ONLY_VARIABLE],
        lambda _: _value(lambda: np.load(file, allow_pickle=False), file.stat().st_size),
    )


@contextmanager
def open_archive(file: Path) -> Iterator[Variables]:
    """The arrays of an .npz file."""
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        sizes = {m.filename.removesuffix(".npy"): m.file_size for m in archive.zip.infolist()}
        yield each(sizes, lambda name: _value(lambda: archive[name], sizes[name]))


def _value(load: Callable[[], Any], size: int) -> Value:
    check_size((size,), 1)
    try:
        array = np.asarray(load())
    except MemoryError:  # The file's own size was just seen to fit.
        raise InputError("Its header claims more entries than it holds.") from None
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return Value("pickled Python objects, which are never loaded")
    return numeric(array.dtype, array.shape, lambda: array)
