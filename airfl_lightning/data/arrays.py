"""A whole data set in its stored precision, and its conversion to standardised float tensors."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.data.parts import arrays_of

_CHUNK_ENTRIES = 2**20
Change = Literal["none", "added", "moved"]
#: From training rows to new draws of their inputs and parts, as stored, and of their targets.
Redraw = Callable[[NDArray[np.int64]], tuple[NDArray, NDArray | None, NDArray]]


class Keys(NamedTuple):
    """What dict items call their input and their target, where that is one key.

    The targets of running text are its own tokens, each to be predicted from those before it.
    """

    input: str | None = None
    label: str | None = None
    is_running_text: bool = False


@dataclass(frozen=True)
class Layout:
    """How a user's inputs were taken.

    Attributes:
        kind: pixels, features, ids, or several for inputs of several parts.
        change: Whether an axis of channels was added, or moved from the end.
        notes: A clause for each guess.
        others: For each guess, the statement that would overturn it.
    """

    kind: str
    change: Change
    notes: tuple[str, ...]
    others: tuple[dict[str, str], ...]


@dataclass(frozen=True, eq=False)
class DataArrays:
    """Inputs `[n, ...]`, with int64 `[n]` labels or floating `[n, outputs]` regression targets.

    uint8 inputs are pixels, and stand for their value over 255, unless `layout` says otherwise.
    The arrays may be shared between runs, so nothing writes to them. `caveat` is a clause that
    the user must be told. Multi-label targets are floating rows of 0 and 1, and a class at every
    position is int64 `[n, positions]`. `target_shape` is a row's shape before it was flattened.
    The `parts` are what a network may take in place of the inputs. Where the training samples
    are random, these are their first draws, and `redraw` gives others. `facts` is plain data for
    whoever uses the trained model, such as `class_names` in the order of their numbers.
    """

    train_inputs: NDArray
    train_targets: NDArray
    test_inputs: NDArray
    test_targets: NDArray
    conventional_moments: tuple[float, float] | None = None
    caveat: str = ""
    train_users: NDArray[np.int64] | None = None
    is_multilabel: bool = False
    layout: Layout | None = None
    target_shape: tuple[int, ...] = ()
    train_parts: NDArray | None = None
    test_parts: NDArray | None = None
    redraw: Redraw | None = None
    keys: Keys = Keys()  # noqa: RUF009 (it is a tuple)
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def input_kind(self) -> str:
        """pixels, features, ids or several."""
        if self.layout is not None:
            return self.layout.kind
        return "pixels" if self.train_inputs.dtype == np.uint8 else "features"

    @property
    def task(self) -> str:
        """classification, multilabel or regression."""
        if self.is_multilabel:
            return "multilabel"
        return "regression" if self.num_classes is None else "classification"

    @property
    def num_classes(self) -> int | None:
        """One more than the largest label, or None if the targets are not classes."""
        if self.train_targets.dtype.kind == "f":
            return None
        return int(max(self.train_targets.max(), self.test_targets.max())) + 1

    @cached_property
    def fingerprint(self) -> str:
        """A CRC-32 of each array's shape, type and contents."""
        arrays = [*arrays_of(self.train_inputs).values(), self.train_targets]
        arrays += [*arrays_of(self.test_inputs).values(), self.test_targets]
        arrays += [] if self.train_users is None else [self.train_users]
        headers = (zlib.crc32(f"{array.shape}{array.dtype.str}".encode()) for array in arrays)
        return "".join(
            f"{zlib.crc32(np.ascontiguousarray(array).data, header):08x}"
            for array, header in zip(arrays, headers, strict=True)
        )

    @cached_property
    def moments(self) -> tuple[NDArray, NDArray]:
        """The training inputs' mean and standard deviation, shaped to broadcast over a sample.

        They are per channel for `[C, H, W]`, per feature for vectors that are not pixels, and
        single numbers otherwise. A constant channel or feature gets a deviation of 1.
        """
        if self.conventional_moments is not None:
            mean, deviation = self.conventional_moments
            return np.array([mean]), np.array([deviation])
        inputs = self.train_inputs
        are_pixels = self.input_kind == "pixels"
        keeps_first_axis = inputs.ndim >= 4 or (inputs.ndim == 2 and not are_pixels)
        axes = tuple(axis for axis in range(inputs.ndim) if axis != 1 or not keeps_first_axis)
        centre = inputs.mean(axes, np.float64, keepdims=True)
        squares = np.zeros_like(centre)
        for rows in _chunks(len(inputs), inputs[0].size):
            squares += np.square(inputs[rows] - centre).sum(axes, keepdims=True)
        unit = 255 if are_pixels else 1
        spread = np.sqrt(squares * centre.size / inputs.size) / unit
        spread[inputs.min(axes, keepdims=True) == inputs.max(axes, keepdims=True)] = 1
        return centre[0] / unit, spread[0]


def float_inputs(
    inputs: NDArray,
    indices: NDArray[np.int64],
    moments: tuple[NDArray, NDArray] | None,
    device: torch.device | str,
    dtype: torch.dtype,
    are_pixels: bool | None = None,
) -> Tensor:
    """`(inputs[indices] - mean) / deviation` on the device, with no second copy of that size."""
    result = torch.empty((len(indices), *inputs.shape[1:]), device=device, dtype=dtype)
    are_pixels = inputs.dtype == np.uint8 if are_pixels is None else are_pixels
    scale = scaling(moments, "cpu", dtype, are_pixels)
    for rows in _chunks(len(indices), inputs[0].size):
        chunk = inputs[indices[rows]]
        known = chunk if chunk.dtype == np.uint8 else chunk.astype(np.float64, copy=False)
        result[rows] = scale(torch.from_numpy(known))
    return result


def scaling(
    moments: tuple[NDArray, NDArray] | None,
    device: torch.device | str,
    dtype: torch.dtype,
    are_pixels: bool,
) -> Callable[[Tensor], Tensor]:
    """From stored samples on the device to the network's inputs."""
    # Other inputs may have an offset that float32 would round their variation away against.
    exact = torch.float32 if are_pixels and dtype != torch.float64 else torch.float64
    both = [torch.tensor(moment, dtype=exact, device=device) for moment in moments or ()]
    return partial(_scaled, exact, dtype, are_pixels, both)


def _scaled(
    exact: torch.dtype, dtype: torch.dtype, are_pixels: bool, moments: list[Tensor], stored: Tensor
) -> Tensor:
    values = stored.to(exact, copy=True)
    if are_pixels:
        values.div_(255)
    if moments:
        values.sub_(moments[0]).div_(moments[1])
    return values.to(dtype)


def _chunks(count: int, sample_entries: int) -> Iterator[slice]:
    step = max(1, _CHUNK_ENTRIES // sample_entries)
    return (slice(start, start + step) for start in range(0, count, step))
