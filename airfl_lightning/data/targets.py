"""Telling the task from a user's targets, and bringing them into that task's form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.layout import holds_whole_numbers
from airfl_lightning.data.names import number_names
from airfl_lightning.data.reading import TaskName, some

#: A position with this target counts in no loss and no metric, as in torch's cross-entropy.
IGNORED = -100
_MOST_SYMBOLS = 2**19


class Targets(NamedTuple):
    """int64 classes, `[n]` or `[n, positions]`, or float64 `[n, outputs]`; and any guess made."""

    values: NDArray
    is_multilabel: bool = False
    note: str = ""
    names: list[str] | None = None


def read_targets(origin: str, stored: NDArray, task: TaskName) -> Targets:
    """By default text and integers are classes, rows of 0 and 1 labels, and floats regression."""
    rows = stored.reshape(len(stored), -1)
    if rows.dtype.kind in "US":
        if rows.shape[1] > 1 or task not in ("auto", "classification"):
            raise InputError(f"{origin}: text targets must be one class name a sample.")
        return _named_classes(origin, rows[:, 0])
    are_flags = bool(((rows == 0) | (rows == 1)).all())
    if task == "regression" or (task == "auto" and rows.dtype.kind == "f"):
        is_guess = task == "auto" and holds_whole_numbers(rows)
        note = "the targets are whole, but floating point, and so taken for regression (`task`)"
        return Targets(rows.astype(np.float64), note=note * is_guess)
    if rows.shape[1] == 1 and task != "multilabel":
        return _numbered_classes(origin, rows[:, 0])
    if not are_flags and task == "multilabel":
        raise InputError(f"{origin}: `task` multilabel needs targets of 0 and 1.")
    if not are_flags:
        return _class_at_every_position(origin, rows, task)
    if task != "multilabel" and (rows.sum(axis=1) == 1).all():
        note = "the targets are taken as one-hot classes (`task`)"
        return Targets(rows.argmax(axis=1).astype(np.int64), note=note * (task == "auto"))
    if task == "classification":
        return _class_at_every_position(origin, rows, task)
    return Targets(rows.astype(np.float64), is_multilabel=True)


def encoder(origin: str, stored: NDArray, values: NDArray) -> Callable[[NDArray], NDArray]:
    """What brings further targets into the form that `read_targets` gave the `stored` ones."""
    width, classes, shape, kind = stored[0].size, values.max() + 1, values.shape[1:], values.dtype
    names = dict(zip(stored.flat, values, strict=True)) if stored.dtype.kind in "US" else {}

    def encode(targets: NDArray) -> NDArray:
        rows = targets.reshape(len(targets), -1)
        if rows.shape[1] == width:
            if names:
                rows = np.array([names.get(name, -1) for name in rows.flat])
            elif width > 1 and not shape:  # One-hot.
                rows = np.where((rows != 0).sum(axis=1) == 1, rows.argmax(axis=1), -1)
            is_class = (rows >= 0) & (rows < classes) & (rows % 1 == 0) | (rows == IGNORED)
            if kind.kind == "f" or is_class.all():
                return rows.astype(kind).reshape(len(rows), *shape)
        raise InputError(f"{origin}: an item has drawn a target unlike any that it had at first.")

    return encode


def _class_at_every_position(origin: str, rows: NDArray, task: TaskName) -> Targets:
    counted = rows[rows != IGNORED]
    if not (holds_whole_numbers(rows) and counted.any() and counted.min() >= 0) or (
        counted.max() >= _MOST_SYMBOLS
    ):
        raise InputError(
            f"{origin}: a sample has {rows.shape[1]:,} targets, which are neither labels of 0 and "
            f"1 nor classes from 0 to {_MOST_SYMBOLS:,}. For regression, say so with `task`."
        )
    note = f"each of a sample's {rows.shape[1]:,} targets is taken for a class (`task`)"
    return Targets(rows.astype(np.int64), note=note * (task == "auto"))


def _numbered_classes(origin: str, labels: NDArray) -> Targets:
    if not holds_whole_numbers(labels):
        raise InputError(f"{origin}: `task` classification needs whole numbers as targets.")
    if labels.min() < 0:
        raise InputError(f"{origin}: classes are numbered from 0, but a label is {labels.min()}.")
    if labels.max() == 0:
        raise InputError(f"{origin}: every label is 0, so there is nothing to classify.")
    if (classes := int(labels.max()) + 1) > max(1000, len(labels)):
        raise InputError(
            f"{origin}: the labels imply {classes:,} classes, more than there are samples. "
            "Number the classes from 0, or set `task` to regression."
        )
    return Targets(labels.astype(np.int64))


def _named_classes(origin: str, labels: NDArray) -> Targets:
    names, numbers = number_names(origin, "classes", labels)
    if len(names) == 1:
        raise InputError(
            f"{origin}: every label is {some(names)}, so there is nothing to classify."
        )
    return Targets(numbers, note=f"the classes are {some(names, 10)}, in that order", names=names)
