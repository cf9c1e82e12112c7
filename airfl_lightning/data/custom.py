"""A user's own data from Python: Datasets, or code that builds them.

A data set may also be an `(inputs, targets)` pair of arrays, or a dict of columns. Users come as a
dict or a list of data sets. But a list of two is read as `(train, test)`, and a long list of short
arrays of one size as samples.
"""

import inspect
import pickle
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.data.class_names import class_names, match_classes, naming_datasets
from airfl_lightning.data.download import FetchError, locked
from airfl_lightning.data.items import ItemReader, is_array_pair, to_array
from airfl_lightning.data.named_arrays import split_arrays
from airfl_lightning.data.reading import Reading, listed
from airfl_lightning.data.rereading import find_rereading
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


def read_pair(pair: Any, seed: int, reading: Reading) -> Splits:
    """Read every item of a (train, test) pair, or of whatever else a function may return."""
    with _users_code("`dataset`", seed):
        return _read_given("`dataset`", pair, reading)


def read_imported(
    path: str | Callable[..., Any],
    arguments: dict[str, Any],
    *,
    root: Path,
    root_was_chosen: bool,
    may_download: bool,
    seed: int,
    reading: Reading,
) -> Splits:
    """Build and read the Datasets of a class or function.

    One with a `train` parameter is called with True and with False; any other is called once.
    It gets `arguments`, and `root` and `download` if it has such parameters. A default of its own
    for `root` gives way only to a folder that the user chose.
    """
    origin = f"`dataset` {getattr(path, '__name__', path)}"
    with _users_code(origin, seed), ExitStack() as held:
        build = import_object("`dataset`", path) if isinstance(path, str) else path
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
            with suppress(FetchError):
                held.enter_context(locked(Path(keywords["root"]).expanduser()))
        states = pickle.dumps(_generator_states())
        if "train" in parameters:
            given = {"train": build(train=True, **keywords), "test": build(train=False, **keywords)}
        else:
            given = build(**keywords)
        is_random = pickle.dumps(_generator_states()) != states
        splits = _read_given(origin, given, reading)._replace(is_random=is_random)
    if root_was_chosen and keywords.get("root") != str(root):
        note = "`dir` has no effect, since it goes only to a root argument that is not set"
        return splits._replace(notes=[*splits.notes, note])
    return splits


def _generator_states() -> tuple[Any, Any, Any]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()


@contextmanager
def _users_code(origin: str, seed: int) -> Iterator[None]:
    # Random splits and transforms draw from the global generators. Seeding those for the while
    # gives every rank and every resumed run the same data.
    number = integer_seed(seed, Stream.SYNTHETIC_DATA)
    try:
        with seeded_globals(seed):  # It puts them back. Stored runs' data has the seeds below.
            random.seed(number)
            np.random.seed(number % 2**32)
            torch.default_generator.manual_seed(number)
            yield
    except InputError:
        raise
    except Exception as error:  # The user's code can fail in any way.
        if ran_out_of_memory(error):
            raise
        raise InputError(f"{origin}: {type(error).__name__}: {error}") from error


def _read_given(origin: str, given: Any, reading: Reading) -> Splits:
    if isinstance(given, Mapping) and named(given, TRAIN, INPUTS) and named(given, TRAIN, TARGETS):
        return split_arrays(origin, {str(k): to_array(v) for k, v in given.items()}, reading)
    splits = [_with_rows(split, reading) for split in _splits(origin, given, reading)]
    splits, reader = match_classes(origin, splits), ItemReader(reading)
    states = pickle.dumps(_generator_states())
    train = reader.read(f"{origin}: the training set", splits[0])
    datasets, drew = list(reader.datasets), pickle.dumps(_generator_states()) != states
    test = reader.read(f"{origin}: the test set", splits[1]) if splits[1:] else None
    if train.inputs.ndim == 4 and _are_alike(train.inputs) and any(naming_datasets(splits)):
        raise InputError(
            f"{origin}: all its images are the same. ImageFolder drops the alpha channel; if the "
            "drawings are there, give the folder itself as `dataset`."
        )
    reread, note = find_rereading(f"{origin}: a training batch", reader, datasets, train, drew)
    facts = {"class_names": names} if (names := class_names(splits)) else {}
    return Splits(origin, train, test, reading, [*reader.notes, note], reread=reread, facts=facts)


def _are_alike(images: np.ndarray) -> bool:
    return all(np.array_equal(image, images[0]) for image in images)


def _splits(origin: str, given: Any, reading: Reading) -> list[Any]:
    """The training set, and then any test set."""
    if isinstance(given, tuple | list) and len(given) == 2 and not is_array_pair(given):
        return list(given)
    if not isinstance(given, Mapping):
        return [given]
    train, test = named(given, TRAIN), named(given, TEST)
    if train and test:
        return [given[the_one(origin, names)] for names in (train, test)]
    if train and train[0].casefold() in TRAIN:  # "Train station" is a user.
        others = [name for name, value in given.items() if not isinstance(value, int | str)]
        refuse_unread(origin, [name for name in others if name != train[0]], reading)
        return [given[train[0]]]
    return [given]


def _with_rows(split: Any, reading: Reading) -> Any:
    """A dict of columns becomes a Dataset of dict items, also where each user has one."""
    if isinstance(split, Mapping) and "user_data" in split:  # LEAF's layout.
        split = split["user_data"]
    if _holds_columns(split, reading):
        return _Rows(split)
    if isinstance(split, Mapping) and all(_holds_columns(u, reading) for u in split.values()):
        return {name: _Rows(columns) for name, columns in split.items()}
    return split


def _holds_columns(thing: Any, reading: Reading) -> bool:
    if not isinstance(thing, Mapping):
        return False
    targets = [thing[k] for k in thing if str(k).lower() in TARGETS or k in listed(reading.label)]
    if not targets or not isinstance(targets[0], list | np.ndarray | torch.Tensor):
        return False
    # A user may be called y, and then holds items.
    return not any(isinstance(first, tuple | Mapping) for first in targets[0][:1])


class _Rows:
    def __init__(self, columns: Mapping[Any, Any]) -> None:
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns differ in length: {lengths}")
        self._columns, self._length = columns, max(lengths.values())

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> dict[Any, Any]:
        return {name: column[index] for name, column in self._columns.items()}
