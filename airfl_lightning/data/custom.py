"""A user's own data, from an .npz file or from Datasets, checked and brought into one layout."""

import inspect
import random
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import IterableDataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.data import download
from airfl_lightning.data.arrays import DataArrays

KEYS = ("x_train", "y_train", "x_test", "y_test")
_CHANNEL_COUNTS = (1, 3, 4)


def read_npz(file: Path) -> DataArrays:
    """Read the four arrays named in `KEYS`. Nothing is unpickled."""
    origin = f"`dataset` {file}"
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            present = archive.files
            arrays = [np.asarray(archive[key]) for key in KEYS if key in present]
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{origin} is not a whole .npz file of plain arrays: {error}.") from error
    if missing := [key for key in KEYS if key not in present]:
        raise InputError(
            f"{origin} lacks {', '.join(missing)}; it holds {', '.join(present) or 'nothing'}."
        )
    return _checked(origin, *arrays)


def read_pair(pair: tuple[Any, Any], seed: int) -> DataArrays:
    """Read every (input, target) item of a training and a test Dataset, once."""
    with _users_code("from_datasets", seed):
        return _read_datasets("from_datasets", pair)


def read_imported(
    path: str,
    arguments: dict[str, Any],
    *,
    root: Path,
    root_was_chosen: bool,
    may_download: bool,
    seed: int,
) -> DataArrays:
    """Build and read the Datasets of a class or function.

    One with a `train` parameter is called with True and with False; any other is called once and
    returns a (train, test) pair. It gets `arguments`, and `root` and `download` if it has such
    parameters. A default of its own for `root` gives way only to a folder that the user chose.
    """
    origin = f"`dataset` {path}"
    with _users_code(origin, seed), ExitStack() as held:
        build = import_object("`dataset`", path)
        if not callable(build):
            raise InputError(f"{origin} is not a class or function.")
        if "train" in arguments:
            raise InputError("`dataset_args` must not set train: both splits are read.")
        parameters = inspect.signature(build).parameters
        keywords: dict[str, Any] = {}
        if "root" in parameters and (
            root_was_chosen or parameters["root"].default is inspect.Parameter.empty
        ):
            keywords["root"] = str(root)
        if "download" in parameters:
            keywords["download"] = may_download
        keywords |= arguments
        if keywords.get("download") and not may_download:
            raise InputError("`dataset_args` asks for a download, but `download` is false.")
        if keywords.get("download") and "root" in keywords:
            # torchvision's downloads take no lock. A read-only folder needs none.
            with suppress(download.FetchError):
                held.enter_context(download.locked(Path(keywords["root"]).expanduser()))
        if "train" in parameters:
            pair = (build(train=True, **keywords), build(train=False, **keywords))
        else:
            pair = build(**keywords)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"{origin} must take a train argument, or return a (train, test) pair of Datasets."
            )
        return _read_datasets(origin, pair)


@contextmanager
def _users_code(origin: str, seed: int) -> Iterator[None]:
    # Random splits and transforms draw from the global generators. Seeding those for the while
    # gives every rank and every resumed run the same data.
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.get_rng_state()
    number = integer_seed(seed, Stream.SYNTHETIC_DATA)
    random.seed(number)
    np.random.seed(number % 2**32)
    torch.default_generator.manual_seed(number)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The user's code can fail in any way.
        raise InputError(f"{origin}: {type(error).__name__}: {error}") from error
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)


def _read_datasets(origin: str, pair: tuple[Any, Any] | list[Any]) -> DataArrays:
    train = _stack(f"{origin}: the training set", pair[0])
    test = _stack(f"{origin}: the test set", pair[1])
    return _checked(origin, *train, *test)


def _stack(origin: str, dataset: Any) -> tuple[NDArray, NDArray]:
    is_stream = isinstance(dataset, IterableDataset)
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not (is_stream or is_indexed) or isinstance(dataset, Mapping):
        raise InputError(f"{origin} is a {type(dataset).__name__}, not a Dataset with a length.")
    columns: tuple[list[NDArray], list[NDArray]] = ([], [])
    items = dataset if is_stream else (dataset[index] for index in range(len(dataset)))
    for index, item in enumerate(items):
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise InputError(f"{origin}'s item {index} is not an (input, target) pair.")
        for column, value in zip(columns, map(_to_array, item), strict=True):
            if column and value.shape != column[0].shape:
                raise InputError(
                    f"{origin}'s item {index} has shape {value.shape} where item 0 has "
                    f"{column[0].shape}. All must have one shape."
                )
            if column and (value.dtype == np.uint8) != (column[0].dtype == np.uint8):
                raise InputError(
                    f"{origin}'s item {index} is {value.dtype} where item 0 is {column[0].dtype}."
                )
            column.append(value)
    if not columns[0]:
        raise InputError(f"{origin} is empty.")
    return np.stack(columns[0]), np.stack(columns[1])


def _to_array(value: Any) -> NDArray:
    # Always a copy: a Dataset may hand out one buffer again and again.
    if isinstance(value, torch.Tensor):
        value = value.float() if value.dtype == torch.bfloat16 else value
        return value.numpy(force=True).copy()
    if hasattr(value, "getbands"):  # A PIL image, whose channels are known to come last.
        pixels = np.array(value.convert("RGB") if value.mode == "P" else value)
        return np.atleast_3d(pixels).transpose(2, 0, 1)
    return np.array(value)


def _checked(origin: str, *arrays: NDArray) -> DataArrays:
    for key, array in zip(KEYS, arrays, strict=True):
        if array.dtype.kind not in "biuf":
            raise InputError(f"{origin}: {key} must hold real numbers, not {array.dtype}.")
        if array.ndim == 0 or array.size == 0:
            raise InputError(f"{origin}: {key} holds no samples; its shape is {array.shape}.")
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            sample = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(f"{origin}: sample {sample} of {key} holds NaN or infinity.")
    for split, inputs, targets in (("train", *arrays[:2]), ("test", *arrays[2:])):
        if len(inputs) != len(targets):
            raise InputError(
                f"{origin}: x_{split} has {len(inputs)} samples but y_{split} has {len(targets)}."
            )
    train_x, test_x = (_inputs(array) for array in arrays[::2])
    train_y, test_y = (_targets(origin, array) for array in arrays[1::2])
    if (train_x.dtype == np.uint8) != (test_x.dtype == np.uint8):
        raise InputError(
            f"{origin}: x_train is {train_x.dtype} but x_test is {test_x.dtype}. Only uint8 is "
            "divided by 255, so both must be uint8 or neither."
        )
    if train_y.dtype.kind != test_y.dtype.kind:
        raise InputError(
            f"{origin}: y_train and y_test must both be integers (classes) or both be floating "
            "point (regression)."
        )
    for letter, train, test in (("x", train_x, test_x), ("y", train_y, test_y)):
        if train.shape[1:] != test.shape[1:]:
            raise InputError(
                f"{origin}: a sample of {letter}_train has shape {train.shape[1:]}, but one of "
                f"{letter}_test has {test.shape[1:]}."
            )
    data = DataArrays(train_x, train_y, test_x, test_y)
    if data.num_classes == 1:
        raise InputError(f"{origin}: every label is 0, so there is nothing to classify.")
    if (data.num_classes or 0) > max(1000, len(train_y) + len(test_y)):
        raise InputError(
            f"{origin}: the labels imply {data.num_classes:,} classes, more than there are "
            "samples. Number the classes from 0, or use floating-point targets for regression."
        )
    return data


def _inputs(array: NDArray) -> NDArray:
    if array.ndim == 1 or (array.ndim == 3 and array.dtype == np.uint8):
        return array[:, None]
    shape = array.shape
    if array.ndim == 4 and shape[3] in _CHANNEL_COUNTS and shape[1] not in _CHANNEL_COUNTS:
        return np.ascontiguousarray(array.transpose(0, 3, 1, 2))
    return array


def _targets(origin: str, array: NDArray) -> NDArray:
    rows = array.reshape(len(array), -1)
    if array.dtype.kind == "f":
        return rows.astype(np.float64)
    if rows.shape[1] != 1:
        raise InputError(
            f"{origin}: integer targets must be one class number a sample, not shape "
            f"{array.shape}. Undo a one-hot encoding, or use floating point for regression."
        )
    labels = rows[:, 0].astype(np.int64)
    if labels.min() < 0:
        raise InputError(f"{origin}: classes are numbered from 0, but a label is {labels.min()}.")
    return labels
