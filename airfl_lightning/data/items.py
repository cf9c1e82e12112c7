"""Reading Datasets and their kin, item by item, into arrays."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import IterableDataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.reading import GENERAL, Column, Reading, listed, some
from airfl_lightning.data.samples import Samples

_USUAL_KEYS = {
    "features": ("x", "input", "inputs", "features", "image", "img", "pixel_values", "input_ids"),
    "label": ("y", "label", "labels", "target", "targets", "class"),
}


class ItemReader:
    """Reads the splits of one data set. `notes` tells which keys of dict items it took."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._keys: list[list[Column]] = []
        self.notes: list[str] = []

    def read(self, origin: str, split: Any) -> Samples:
        """A Dataset, a list or dict of one for each user, or an (inputs, targets) of arrays."""
        if is_array_pair(split):
            self._reading.allow("arrays", *GENERAL)
            return Samples(*map(to_array, split))
        members = list(split.values()) if isinstance(split, Mapping) else split
        are_arrays = isinstance(split, Mapping) and split and all(map(is_array_pair, members))
        if _could_be_users_arrays(split):
            # A sample seldom has more targets than the set has samples.
            sizes = {len(targets) for _, targets in split}
            are_arrays = len(sizes) > 1 or len(split) <= min(sizes)
            self.notes.append(
                "each (inputs, targets) of the list is taken for one user's samples"
                if are_arrays
                else "each pair of the list is taken for one sample: give users as a dict"
            )
        if not (are_arrays or _holds_users(members)):
            return Samples(*self._stack(origin, split))
        if self._reading.user is not None:
            raise InputError(f"`user` would have no effect: {origin} is already split by user.")
        parts = [self._stack(f"{origin}'s user {u}", part) for u, part in enumerate(members)]
        inputs, targets = (_joined(origin, [part[i] for part in parts]) for i in (0, 1))
        return Samples(inputs, targets, np.repeat(range(len(parts)), [len(p[0]) for p in parts]))

    def _stack(self, origin: str, dataset: Any) -> list[NDArray]:
        if is_array_pair(dataset):
            return [array for array in self.read(origin, dataset) if array is not None]
        columns: list[list[NDArray]] = []
        for index, item in enumerate(_items(origin, dataset)):
            name = f"{origin}'s item {index}"
            values = self._values(name, item)
            columns = columns or [[] for _ in values]
            for column, value in zip(columns, values, strict=True):
                if column:
                    _check_alike(name, value, "item 0", column[0])
                column.append(value)
        if not columns:
            raise InputError(f"{origin} is empty.")
        return [np.stack(column) for column in columns]

    def _values(self, name: str, item: Any) -> list[NDArray]:
        if not _is_item(item):
            raise InputError(f"{name} is not an (input, target) pair or a dict.")
        if not isinstance(item, Mapping):
            if not self._keys:
                self._reading.allow("(input, target) pairs", *GENERAL)
                self._keys = [[0], [1]]
            return [to_array(value) for value in item]
        self._keys = self._keys or self._choose_keys(name, list(item))
        if missing := [key for keys in self._keys for key in keys if key not in item]:
            raise InputError(f"{name} has no key {missing[0]!r}; it has {some(list(item))}.")
        groups = [[to_array(item[key]) for key in keys] for keys in self._keys]
        return [g[0] if len(g) == 1 else np.concatenate([v.ravel() for v in g]) for g in groups]

    def _choose_keys(self, name: str, present: list[Column]) -> list[list[Column]]:
        reading = self._reading
        reading.allow("dict items", *GENERAL, "features", "label", "user")
        user = listed(reading.user)
        chosen = {"features": listed(reading.features), "label": listed(reading.label)}
        for role, usual in _USUAL_KEYS.items():
            free = [
                key for key in present if key not in chosen["features"] + chosen["label"] + user
            ]
            chosen[role] = chosen[role] or [key for key in free if str(key).lower() in usual][:2]
            if len(chosen[role]) > 1 and getattr(reading, role) is None:
                chosen[role] = []
        for role in chosen:
            free = [
                key for key in present if key not in chosen["features"] + chosen["label"] + user
            ]
            if not chosen[role] and len(free) != 1:
                raise InputError(f"{name} has the keys {some(present)}. Name one with `{role}`.")
            chosen[role] = chosen[role] or free
        self.notes.append(
            f"the input is {some(chosen['features'])} (`features`) and the target "
            f"{some(chosen['label'])} (`label`)"
        )
        return [*chosen.values(), *([user] if user else [])]


def is_array_pair(thing: Any) -> bool:
    """Whether this is (inputs, targets), each holding all samples."""
    return (
        isinstance(thing, tuple | list)
        and len(thing) == 2
        and all(isinstance(part, np.ndarray | torch.Tensor) and part.ndim for part in thing)
    )


def to_array(value: Any) -> NDArray:
    """Always a copy: a Dataset may hand out one buffer again and again."""
    if isinstance(value, torch.Tensor):
        value = value.float() if value.dtype == torch.bfloat16 else value
        return value.numpy(force=True).copy()
    if hasattr(value, "getbands"):  # A PIL image, whose channels are known to come last.
        pixels = np.array(value.convert("RGB") if value.mode == "P" else value)
        return np.atleast_3d(pixels).transpose(2, 0, 1)
    return np.array(value)


def _items(origin: str, dataset: Any) -> Iterable[Any]:
    if isinstance(dataset, IterableDataset | Iterator):
        return dataset
    if not _is_dataset(dataset):
        raise InputError(f"{origin} is a {type(dataset).__name__}, not a Dataset with a length.")
    return (dataset[index] for index in range(len(dataset)))


def _is_dataset(thing: Any) -> bool:
    is_indexed = hasattr(thing, "__len__") and hasattr(thing, "__getitem__")
    is_data = isinstance(thing, Mapping | str | bytes | np.ndarray | torch.Tensor)
    return isinstance(thing, IterableDataset) or (is_indexed and not is_data)


def _is_item(thing: Any) -> bool:
    return isinstance(thing, Mapping) or (isinstance(thing, tuple | list) and len(thing) == 2)


def _could_be_users_arrays(members: Any) -> bool:
    return (
        isinstance(members, tuple | list)
        and len(members) > 0
        and all(is_array_pair(m) and m[0].ndim > 1 and len(m[0]) == len(m[1]) for m in members)
    )


def _holds_users(members: Any) -> bool:
    """Lists of two could be items or users, and are items unless another member is no item."""
    if not isinstance(members, tuple | list) or not members:
        return False
    return not all(map(_is_item, members)) and all(
        all(map(_is_item, member)) if isinstance(member, tuple | list) else _is_dataset(member)
        for member in members
    )


def _joined(origin: str, arrays: list[NDArray]) -> NDArray:
    for user, array in enumerate(arrays):
        _check_alike(f"{origin}'s user {user}", array[0, ...], "user 0", arrays[0][0, ...])
    return np.concatenate(arrays)


def _check_alike(name: str, value: NDArray, first_name: str, first: NDArray) -> None:
    if value.shape != first.shape:
        raise InputError(
            f"{name} has shape {value.shape} where {first_name} has {first.shape}. "
            "All must have one shape."
        )
    if (value.dtype == np.uint8) != (first.dtype == np.uint8):
        raise InputError(f"{name} is {value.dtype} where {first_name} is {first.dtype}.")
