"""Telling what a user's inputs stand for, and where their channels are."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import Change, DataArrays, Layout
from airfl_lightning.data.reading import ChannelAxis, InputKind

_CHANNEL_COUNTS = (1, 3, 4)


def lay_out(data: DataArrays, input_kind: InputKind, channel_axis: ChannelAxis) -> DataArrays:
    """The inputs as the network gets them. Any earlier layout is undone first."""
    stored = [_as_stored(inputs, data.layout) for inputs in (data.train_inputs, data.test_inputs)]
    shape, are_bytes = stored[0].shape, stored[0].dtype == np.uint8
    if channel_axis != "auto" and len(shape) < 3:
        raise InputError(
            f"`channel_axis` would have no effect on samples of shape {list(shape[1:])}."
        )
    are_whole = all(map(holds_whole_numbers, stored))
    kind = ("pixels" if are_bytes else "features") if input_kind == "auto" else input_kind
    if kind != "features" and not are_whole:
        raise InputError(f"`input_kind` {kind} needs whole numbers. Use features for these.")
    if kind == "pixels":
        if any(array.min() < 0 or array.max() > 255 for array in stored):
            raise InputError("`input_kind` pixels needs numbers from 0 to 255.")
        stored = [array.astype(np.uint8, copy=False) for array in stored]

    notes, others = [], []
    change: Change = "none"
    may_be_last = len(shape) == 4 and shape[3] in _CHANNEL_COUNTS and kind != "ids"
    if channel_axis == "last":
        change = "moved"
    elif channel_axis == "auto" and may_be_last:
        change = "none" if shape[1] in _CHANNEL_COUNTS else "moved"
        taken, other = ("last", "first") if change == "moved" else ("first", "last")
        notes.append(f"channels are taken to come {taken} in {list(shape[1:])} (`channel_axis`)")
        others.append({"channel_axis": other})
    elif len(shape) == 3 and kind == "pixels" and channel_axis == "auto":
        change = "added"
    if input_kind == "auto" and are_whole:
        others.append({"input_kind": "ids"})
        meaning = "pixels, over 255" if are_bytes else "features, not ids"
        notes.append(f"the whole-number inputs are taken as {meaning} (`input_kind`)")
    train, test = (_changed(array, change) for array in stored)
    layout = Layout(kind, change, tuple(notes), tuple(others))
    return replace(data, train_inputs=train, test_inputs=test, layout=layout)


def holds_whole_numbers(array: NDArray) -> bool:
    """Whether every entry is a whole number, whatever the type."""
    if array.dtype.kind != "f":
        return True
    return all((part == np.trunc(part)).all() for part in np.array_split(array, 64))


def _changed(array: NDArray, change: Change) -> NDArray:
    if change == "moved":
        return np.ascontiguousarray(np.moveaxis(array, -1, 1))
    return array[:, None] if change == "added" else array


def _as_stored(array: NDArray, layout: Layout | None) -> NDArray:
    if layout is None or layout.change == "none":
        return array
    return array[:, 0] if layout.change == "added" else np.moveaxis(array, 1, -1)
