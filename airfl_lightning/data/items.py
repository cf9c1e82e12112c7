"""Reading Datasets and their kin, item by item, into arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import IterableDataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import Keys
from airfl_lightning.data.parts import is_tuple, packed
from airfl_lightning.data.reading import GENERAL, Column, Reading, listed, some
from airfl_lightning.data.samples import Samples

_USUAL_KEYS = {
    "features": ("x", "input", "inputs", "features", "image", "img", "pixel_values", "input_ids"),
    "label": ("y", "label", "labels", "target", "targets", "class"),
}


class _Keys(NamedTuple):
    """The keys of dict items. With no `features`, the input is all the `parts`."""

    features: list[Column]
    label: list[Column]
    user: list[Column]
    parts: list[Column]


class ItemReader:
    """Reads the splits of one data set. `notes` tells which keys of dict items it took.

    `datasets` lists those that it has read item by item.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._keys: _Keys | None = None
        self.notes: list[str] = []
        self.datasets: list[Any] = []

    def read(self, origin: str, split: Any) -> Samples:
        """A Dataset, a list or dict of one for each user, or an (inputs, targets) of arrays."""
        if is_array_pair(split):
            self._reading.allow("arrays", *GENERAL)
            return Samples(to_array(split[0]), to_array(split[1]))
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
            return self._read_one(origin, split)
        if self._reading.user is not None:
            raise InputError(f"`user` would have no effect: {origin} is already split by user.")
        return _joined(
            origin, [self._read_one(f"{origin}'s user {u}", part) for u, part in enumerate(members)]
        )

    def _read_one(self, origin: str, dataset: Any) -> Samples:
        if is_array_pair(dataset):
            return self.read(origin, dataset)
        self.datasets.append(dataset)
        return self.stack(origin, dataset)

    def stack(self, origin: str, dataset: Any) -> Samples:
        """The items of one Dataset or iterator."""
        items = [
            self._copied(f"{origin}'s item {index}", item)
            for index, item in enumerate(_items(origin, dataset))
        ]
        if not items:
            raise InputError(f"{origin} is empty.")
        inputs, targets, users, parts = zip(*items, strict=True)
        stacked = _stacked(origin, inputs)
        whole, offered = _as_one_array(stacked), stacked if stacked.dtype.names else None
        if parts[0] is not None and whole.dtype.names is None:
            offered = packed({key: _if_usable([p[key] for p in parts]) for key in parts[0]})
            if not whole.size:
                whole = packed({k: offered[k] for k in parts[0] if offered[k].size} or {"0": whole})
        keys = (self._keys.features, self._keys.label) if self._keys else ()
        return Samples(
            whole,
            _stacked(origin, targets),
            None if users[0] is None else _stacked(origin, users),
            offered,
            Keys(*(str(key[0]) if len(key) == 1 else None for key in keys)),  # type: ignore[arg-type]
        )

    def _copied(self, name: str, item: Any) -> tuple[Any, NDArray, NDArray | None, Any]:
        """An item's input, target, user, and the parts that a network may ask for by name."""
        if not _is_item(item):
            raise InputError(f"{name} is not an (input, target) pair or a dict.")
        if not isinstance(item, Mapping) and len(item) == 2:
            self._reading.allow("(input, target) pairs", *GENERAL)
            return _copied_input(item[0]), to_array(item[1]), None, None
        if not isinstance(item, Mapping):
            if self._reading.label is None:
                raise InputError(
                    f"{name} has {len(item)} members. Say which is the target with `label`, "
                    "counting from 1. The others, or those in `features`, are the inputs."
                )
            item = dict(enumerate(item, start=1))
        keys = self._keys = self._keys or self._choose_keys(name, list(item))
        if missing := [key for key in keys.features + keys.label + keys.user if key not in item]:
            raise InputError(f"{name} has no key {missing[0]!r}; it has {some(list(item))}.")
        is_single = len(keys.features) == 1
        inputs = (
            _copied_input(item[keys.features[0]])
            if is_single
            else _side_by_side(item, keys.features)
        )
        parts = {str(key): _copied_if_possible(item.get(key)) for key in keys.parts}
        user = _side_by_side(item, keys.user) if keys.user else None
        return inputs, _side_by_side(item, keys.label), user, parts or None

    def _choose_keys(self, name: str, present: list[Column]) -> _Keys:
        reading = self._reading
        reading.allow("dict items", *GENERAL, "features", "label", "user")
        user, features, label = map(listed, (reading.user, reading.features, reading.label))

        def free() -> list[Column]:
            return [key for key in present if key not in features + label + user]

        def usual(role: str) -> list[Column]:
            found = [key for key in free() if str(key).lower() in _USUAL_KEYS[role]]
            return found if len(found) == 1 else []

        features = features or usual("features")
        others = [key for key in free() if key != "attention_mask"]
        label = label or usual("label") or (others if features and len(others) == 1 else [])
        if not label or not (features or free()):
            role = "label" if features else "features` and one with `label"
            raise InputError(f"{name} has the keys {some(present)}. Name one with `{role}`.")
        features = features or (free() if len(free()) == 1 else [])
        parts = features + (free() if reading.features is None else [])
        self.notes.append(
            f"the input is {some(features or parts)} (`features`) and the target "
            f"{some(label)} (`label`)"
        )
        return _Keys(features, label, user, parts if len(parts) > 1 else [])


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
        if value.mode == "P":
            value = value.convert("RGBA" if value.has_transparency_data else "RGB")
        pixels = np.array(value)
        return np.atleast_3d(pixels).transpose(2, 0, 1)
    return np.array(value)


def _copied_input(value: Any) -> Any:
    """An array, or a dict of such for an input of several parts."""
    if isinstance(value, Mapping) and value:
        return {str(key): _copied_input(part) for key, part in value.items()}
    # A list of lists is one array, as is a tuple of numbers.
    lists = (list,) if isinstance(value, tuple) else ()
    if isinstance(value, tuple | list) and any(
        isinstance(part, (torch.Tensor, np.ndarray, Mapping, *lists)) or hasattr(part, "getbands")
        for part in value
    ):
        return {str(index): _copied_input(part) for index, part in enumerate(value)}
    return to_array(value)


def _copied_if_possible(value: Any) -> NDArray:
    try:
        return to_array(value)
    except (ValueError, TypeError):  # A key that nothing asks for may hold anything.
        return np.empty(0)


def _side_by_side(item: Mapping, keys: list[Column]) -> NDArray:
    arrays = [to_array(item[key]) for key in keys] or [np.empty(0)]
    return arrays[0] if len(arrays) == 1 else np.concatenate([a.ravel() for a in arrays])


def _stacked(origin: str, values: Sequence[Any]) -> NDArray:
    for index, value in enumerate(values):
        _check_alike(f"{origin}'s item {index}", value, "item 0", values[0])
    if isinstance(values[0], dict):
        return packed({key: _stacked(origin, [v[key] for v in values]) for key in values[0]})
    return np.stack(values)


def _as_one_array(inputs: NDArray) -> NDArray:
    """A tuple of parts of one shape is stacked, for a network that takes no tuple."""
    names = inputs.dtype.names
    if not names or not is_tuple(names):
        return inputs
    columns = [_as_one_array(inputs[name]) for name in names]
    are_alike = all(c.shape == columns[0].shape and not c.dtype.names for c in columns)
    return np.stack(columns, axis=1) if are_alike else inputs


def _if_usable(values: list[NDArray]) -> NDArray:
    """The values stacked, or an empty column unless all are numbers of one shape."""
    if all(value.shape == values[0].shape and value.dtype.kind in "biufV" for value in values):
        return np.stack(values)
    return np.empty((len(values), 0))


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
    if isinstance(thing, tuple) and len(thing) > 2:  # Unless it holds a user's items.
        return not all(isinstance(member, tuple | list | Mapping) for member in thing)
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


def _joined(origin: str, users: list[Samples]) -> Samples:
    def joined(arrays: list[NDArray]) -> NDArray:
        if names := arrays[0].dtype.names:
            if any(array.dtype.names != names for array in arrays):
                raise InputError(f"{origin}: all users' inputs must have the same parts.")
            return packed({name: joined([array[name] for array in arrays]) for name in names})
        for user, array in enumerate(arrays):
            _check_alike(f"{origin}'s user {user}", array[0, ...], "user 0", arrays[0][0, ...])
        return np.concatenate(arrays)

    parts = None
    if (offered := users[0].parts) is not None:
        rows = [row for user in users if user.parts is not None for row in user.parts]
        names = offered.dtype.names or ()
        parts = packed({name: _if_usable([row[name] for row in rows]) for name in names})
    return Samples(
        joined([user.inputs for user in users]),
        joined([user.targets for user in users]),
        np.repeat(range(len(users)), [len(user.inputs) for user in users]),
        parts,
        users[0].keys,
    )


def _check_alike(name: str, value: Any, first_name: str, first: Any) -> None:
    if isinstance(value, dict) or isinstance(first, dict):
        if type(value) is not type(first) or value.keys() != first.keys():
            raise InputError(f"{name} has an input of other parts than {first_name}.")
        return
    if value.shape != first.shape:
        raise InputError(
            f"{name} has shape {value.shape} where {first_name} has {first.shape}. "
            "All must have one shape."
        )
    if (value.dtype == np.uint8) != (first.dtype == np.uint8):
        raise InputError(f"{name} is {value.dtype} where {first_name} is {first.dtype}.")
