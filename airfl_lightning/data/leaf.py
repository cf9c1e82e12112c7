"""JSON files in the layout of the LEAF benchmark, which keeps each user's samples together."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.text import decode
from airfl_lightning.data.layout import holds_whole_numbers
from airfl_lightning.data.reading import GENERAL, Reading
from airfl_lightning.data.samples import Samples
from airfl_lightning.data.splits import Splits

_MEMORY_PER_BYTE = 8
_LAYOUT = '{"users": ["u0"], "user_data": {"u0": {"x": [...], "y": [...]}}}'


def read_leaf(origin: str, splits: list[list[Path]], reading: Reading) -> Splits:
    """`splits` holds the files of the training set, and then those of any test set."""
    reading.allow("LEAF's files", *GENERAL)
    train, *test = (_samples(origin, files) for files in splits)
    return Splits(origin, train, test[0] if test else None, reading)


def _samples(origin: str, files: list[Path]) -> Samples:
    users = [user for file in files for user in _users(file) if len(user[1])]
    try:
        names, inputs, targets = zip(*users, strict=True)
        x, y = np.concatenate(inputs), np.concatenate(targets)
    except ValueError as error:
        raise InputError(f"{origin} must hold samples, all of one shape.") from error
    if y.dtype.kind == "f" and np.abs(y).max() < 2**53 and holds_whole_numbers(y):
        y = y.astype(np.int64)  # JSON has one type of number, and LEAF writes class 1 as 1.0.
    return Samples(x, y, np.repeat(names, list(map(len, inputs))))


def _users(file: Path) -> list[tuple[str, NDArray, NDArray]]:
    origin = f"`dataset` {file}"
    try:
        require_memory(origin, _MEMORY_PER_BYTE * file.stat().st_size, "Save it as an .npz.")
        content: Any = json.loads(decode(file.read_bytes(), origin))
        data = content["user_data"]
        names = list(map(str, content.get("users", data)))
        users = [(name, np.array(data[name]["x"]), np.array(data[name]["y"])) for name in names]
        counts = content.get("num_samples", [len(x) for _, x, _ in users])
        for (name, x, y), count in zip(users, counts, strict=True):
            if not len(x) == len(y) == count:
                raise ValueError(f"{name} has {len(x)} x and {len(y)} y, for {count} samples")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{origin} is not in LEAF's layout, {_LAYOUT}: {error!r}.") from error
    return users
