"""Checking a user's samples, wherever they were read from, and making a data set of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.data.arrays import DataArrays, Keys, Redraw
from airfl_lightning.data.holdout import hold_out
from airfl_lightning.data.layout import lay_out
from airfl_lightning.data.names import number_names
from airfl_lightning.data.parts import arrays_of
from airfl_lightning.data.reading import Reading
from airfl_lightning.data.targets import encoder, read_targets

DEFAULT_TEST_SHARE = 0.2


class Samples(NamedTuple):
    """Inputs and targets as they were stored, and each sample's user if there are users.

    `parts` is a structured array of all that a network may take in place of `inputs`.
    """

    inputs: NDArray
    targets: NDArray
    users: NDArray | None = None
    parts: NDArray | None = None
    keys: Keys = Keys()


#: Reads the samples of these rows anew.
Reread = Callable[[NDArray[np.int64]], Samples]


def assemble(
    origin: str,
    train: Samples,
    test: Samples | None,
    reading: Reading,
    seed: int,
    notes: Sequence[str] = (),
    reread: Reread | None = None,
) -> DataArrays:
    """With no `test`, a seeded share of `train` becomes the test set."""
    _check(origin, "train", train)
    train, stored_targets = _with_feature_axis(train), train.targets
    target_shape = stored_targets.shape[1:]
    if test is not None:
        if reading.test_share is not None:
            raise InputError(f"`test_share` would have no effect: {origin} has its own test set.")
        _check(origin, "test", test)
        test = _with_feature_axis(test)
        _check_alike(origin, train, test, reading)
        stored_targets = np.concatenate([_rows(train.targets), _rows(test.targets)])
    if reading.pool_users and train.users is None:
        raise InputError(f"`pool_users` would have no effect: {origin} has no users.")
    targets = read_targets(origin, stored_targets, reading.task)
    count, share = len(train.inputs), reading.test_share or DEFAULT_TEST_SHARE
    notes = [*notes, targets.note]
    if test is None:
        notes.append(f"the test set is a seeded {100 * share:g}% of the samples (`test_share`)")
    data = DataArrays(
        train.inputs,
        targets.values[:count],
        train.inputs[:0] if test is None else test.inputs,
        targets.values[count:],
        caveat="; ".join(filter(None, notes)),
        train_users=None if train.users is None else _numbered(origin, train.users),
        is_multilabel=targets.is_multilabel,
        target_shape=target_shape if targets.values.ndim > 1 else (),
        keys=train.keys,
        train_parts=train.parts,
        test_parts=None if test is None else test.parts,
        redraw=reread and _redrawing(origin, reread, stored_targets, targets.values),
        facts={"class_names": targets.names} if targets.names else {},
    )
    if test is None:
        data = hold_out(data, "test_share", share, generator(seed, Stream.TEST_SPLIT))
    return lay_out(data, reading.input_kind, reading.channel_axis)


def _redrawing(origin: str, reread: Reread, stored: NDArray, values: NDArray) -> Redraw:
    encode = encoder(origin, stored, values)

    def redraw(rows: NDArray[np.int64]) -> tuple[NDArray, NDArray | None, NDArray]:
        samples = _with_feature_axis(reread(rows))
        return samples.inputs, samples.parts, encode(samples.targets)

    return redraw


def _check(origin: str, split: str, samples: Samples) -> None:
    arrays = [("x", key, a) for key, a in arrays_of(samples.inputs, f"x_{split}").items()]
    arrays += [("y", f"y_{split}", samples.targets)]
    arrays += [] if samples.users is None else [("user", f"user_{split}", samples.users)]
    for letter, key, array in arrays:
        allowed = "biuf" if letter == "x" else "biufUS"
        if array.dtype.kind not in allowed:
            raise InputError(f"{origin}: {key} must hold real numbers, not {array.dtype}.")
        if array.ndim == 0 or array.size == 0:
            raise InputError(f"{origin}: {key} holds no samples; its shape is {array.shape}.")
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            sample = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(f"{origin}: sample {sample} of {key} holds NaN or infinity.")
        if len(array) != len(samples.inputs):
            raise InputError(
                f"{origin}: x_{split} has {len(samples.inputs)} samples but {key} has {len(array)}."
            )
        if letter == "user" and array.size != len(array):
            raise InputError(f"{origin}: {key} must hold one id a sample.")


def _check_alike(origin: str, train: Samples, test: Samples, reading: Reading) -> None:
    types = train.inputs.dtype, test.inputs.dtype
    if (types[0] == np.uint8) != (types[1] == np.uint8) and reading.input_kind == "auto":
        raise InputError(
            f"{origin}: x_train is {types[0]} but x_test is {types[1]}. Only uint8 is "
            "divided by 255, so both must be uint8 or neither."
        )
    train_y, test_y = _rows(train.targets), _rows(test.targets)
    if (train_y.dtype.kind in "US") != (test_y.dtype.kind in "US"):
        raise InputError(f"{origin}: y_train and y_test must both be text or both be numbers.")
    if (train_y.dtype.kind == "f") != (test_y.dtype.kind == "f") and reading.task == "auto":
        raise InputError(
            f"{origin}: y_train and y_test must both be integers (classes) or both be floating "
            "point (regression)."
        )
    inputs = [train.inputs, test.inputs]
    for letter, (first, second) in {"x": inputs, "y": [train_y, test_y]}.items():
        if first.shape[1:] != second.shape[1:]:
            raise InputError(
                f"{origin}: a sample of {letter}_train has shape {first.shape[1:]}, but one of "
                f"{letter}_test has {second.shape[1:]}."
            )


def _with_feature_axis(samples: Samples) -> Samples:
    if samples.inputs.ndim > 1 or samples.inputs.dtype.names:
        return samples
    return samples._replace(inputs=samples.inputs[:, None])


def _rows(targets: NDArray) -> NDArray:
    rows = targets.reshape(len(targets), -1)
    # NumPy would join uint64 and int64 as floats.
    return rows.astype(np.int64) if rows.dtype.kind in "biu" else rows


def _numbered(origin: str, users: NDArray) -> NDArray[np.int64]:
    """From 0, in order of first appearance."""
    if users.dtype.kind in "US":
        _, users = number_names(origin, "users", users)
    _, first_rows, inverse = np.unique(users.ravel(), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[inverse].astype(np.int64)
