"""Telling what a user's inputs stand for, and where their channels are."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import Change, DataArrays, Layout
from airfl_lightning.data.parts import arrays_of, packed
from airfl_lightning.data.reading import ChannelAxis, InputKind

_CHANNEL_COUNTS = (1, 3, 4)


def lay_out(data: DataArrays, input_kind: InputKind, channel_axis: ChannelAxis) -> DataArrays:
    """The inputs as the network gets them. Any earlier layout is undone first."""
    if data.train_inputs.dtype.names or data.test_inputs.dtype.names:
        return _lay_out_several(data, input_kind, channel_axis)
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


def take_parts(data: DataArrays, names: tuple[str, ...]) -> DataArrays:
    """The data with these of its parts as the inputs, still to be laid out."""
    splits = []
    for split, parts in (("training", data.train_parts), ("test", data.test_parts)):
        for name in names:
            if parts is None or name not in (parts.dtype.names or ()) or not parts[name].size:
                raise InputError(
                    f"`network` takes {name!r}, which must hold numbers of one shape in every "
                    f"item of the {split} set."
                )
        assert parts is not None
        splits.append(packed({name: parts[name] for name in names}))
    return replace(data, train_inputs=splits[0], test_inputs=splits[1], layout=None)


def lay_out_like(model: NDArray, layout: Layout, inputs: NDArray, parts: NDArray | None) -> NDArray:
    """New draws of some samples, in the form of `model`, which holds laid out first draws."""
    if names := model.dtype.names:
        inputs = packed({name: (inputs if parts is None else parts)[name] for name in names})
    inputs = _changed(inputs, layout.change)
    first, now = ([list(a.shape[1:]) for a in arrays_of(x).values()] for x in (model, inputs))
    if first != now:
        raise InputError(f"`dataset` has drawn an input of shape {now}, where it had {first}.")
    return inputs


def _lay_out_several(
    data: DataArrays, input_kind: InputKind, channel_axis: ChannelAxis
) -> DataArrays:
    """Scaling would spoil a mask, a length or the padding, so the parts are left as they are."""
    train, test = arrays_of(data.train_inputs, "input"), arrays_of(data.test_inputs, "input")
    shapes = [{name: list(a.shape[1:]) for name, a in split.items()} for split in (train, test)]
    if list(shapes[0].items()) != list(shapes[1].items()):
        raise InputError(f"A training sample has {shapes[0]}, but a test sample has {shapes[1]}.")
    for name, array in (*train.items(), *test.items()):
        if not np.isfinite(array).all():
            raise InputError(f"`dataset`: {name} holds NaN or infinity.")
    are_ids = input_kind == "ids" and all(a.dtype.kind != "f" for a in train.values())
    for name, value in {"input_kind": input_kind, "channel_axis": channel_axis}.items():
        if value != "auto" and not (are_ids and name == "input_kind"):
            raise InputError(f"`{name}` would have no effect on an input of several parts.")
    note = f"the network gets {', '.join(train)}, not standardised"
    return replace(data, layout=Layout("several", "none", (note,), ()))


def image_shape(name: str, input_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape, if it is that of the images which the network of this name needs."""
    if len(input_shape) != 3:
        raise InputError(
            f"`network` {name} needs images of shape [channels, height, width], "
            f"but the samples have shape {list(input_shape)}."
        )
    return input_shape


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
