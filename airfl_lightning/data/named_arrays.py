"""Arrays whose names tell their parts, such as x_train: an .npz file, or a dict."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.text import words
from airfl_lightning.data.reading import GENERAL, Reading, listed
from airfl_lightning.data.samples import Samples
from airfl_lightning.data.splits import (
    INPUTS,
    TARGETS,
    TEST,
    TRAIN,
    Splits,
    named,
    refuse_unread,
    the_one,
)

_DAMAGE = (
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # In an array's header.
    *(EOFError, RuntimeError, zipfile.BadZipFile, zlib.error),
)


def read_npz(file: Path, reading: Reading) -> Splits:
    """Nothing is unpickled."""
    origin = f"`dataset` {file}"
    try:
        with zipfile.ZipFile(file) as archive:
            arrays = {
                member.filename.removesuffix(".npy"): _read_member(origin, archive, member)
                for member in archive.infolist()
                if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX")
            }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(f"{origin} is not a whole .npz file of plain arrays: {error}.") from error
    return split_arrays(origin, arrays, reading)


def split_arrays(origin: str, arrays: Mapping[str, NDArray], reading: Reading) -> Splits:
    """x_train, X_test, train_images and test_labels are all understood."""
    reading.allow("arrays", *GENERAL, "user")

    def pick(role: str, found: list[str]) -> str:
        if (name := the_one(origin, found)) is None:
            raise InputError(f"{origin} lacks {role}; it holds {', '.join(arrays) or 'nothing'}.")
        if arrays[name].dtype.hasobject:
            raise InputError(f"{origin}: {name} holds Python objects, not plain arrays.")
        return name

    def pair(split: str, own_words: tuple[str, ...]) -> list[str]:
        roles = {"x": INPUTS, "y": TARGETS}
        return [pick(f"{r}_{split}", named(arrays, own_words, roles[r])) for r in roles]

    train = pair("train", TRAIN)
    train += [pick(str(key), [str(key)] * (str(key) in arrays)) for key in listed(reading.user)]
    users = arrays[train[2]] if train[2:] else None
    samples = Samples(arrays[train[0]], arrays[train[1]], users)
    if tested := named(arrays, TEST, INPUTS + TARGETS):
        word = next(word for word in TEST if word in words(tested[0]))
        x, y = pair(word, (word,))
        notes = [f"the test set is {x} and {y}"] * (x != "x_test")
        return Splits(origin, samples, Samples(arrays[x], arrays[y]), reading, notes)
    shape = samples.inputs.shape[1:]
    alike = [name for name, array in arrays.items() if shape and array.shape[1:] == shape]
    refuse_unread(origin, [name for name in alike if name not in train], reading)
    return Splits(origin, samples, None, reading)


def _read_member(origin: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray:
    with archive.open(member) as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read = getattr(np.lib.format, f"read_array_header_{1 if is_first_version else 2}_0")
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        return np.empty(0, object)  # Refused only if it is needed.
    name, size = f"{origin}: {member.filename}", math.prod(shape) * dtype.itemsize
    limits.ARRAY_BYTES.check(name, size)
    if size > member.file_size:
        raise InputError(f"{name} claims the shape {shape}, but has {member.file_size:,} bytes.")
    require_memory(name, size, "Use fewer samples.")
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
