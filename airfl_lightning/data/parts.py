"""Inputs of several parts, such as token ids and their mask.

They are stored as one structured array, which is indexed and split like any other. A network gets
them as a tuple or dict of tensors. A tuple's fields are named by number.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

#: A tensor, or tuples and dicts of tensors that share their leading axes.
Inputs = Any


def each(function: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    """The inputs with `function` applied to every tensor."""
    return function(inputs) if isinstance(inputs, Tensor) else tree_map(function, inputs)


def tensors_of(inputs: Inputs) -> list[Tensor]:
    """Every tensor, in order."""
    return [inputs] if isinstance(inputs, Tensor) else tree_leaves(inputs)


def packed(columns: Mapping[str, NDArray]) -> NDArray:
    """Arrays of one length as the fields of one."""
    fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    array = np.empty(len(next(iter(columns.values()))), fields)
    for name, column in columns.items():
        array[name] = column
    return array


def arrays_of(array: NDArray, name: str = "") -> dict[str, NDArray]:
    """The plain arrays in one that may be structured, by names such as `name['mask']`."""
    if array.dtype.names is None:
        return {name: array}
    nested = (arrays_of(array[field], f"{name}[{field!r}]") for field in array.dtype.names)
    return {path: plain for found in nested for path, plain in found.items()}


def to_tensors(array: NDArray, device: torch.device | str, dtype: torch.dtype) -> Inputs:
    """The parts as they are stored, except that images of bytes are divided by 255."""
    if (names := array.dtype.names) is not None:
        parts = {name: to_tensors(array[name], device, dtype) for name in names}
        return tuple(parts.values()) if is_tuple(names) else parts
    if are_images(array):
        return torch.from_numpy(array / np.float32(255)).to(device, dtype)
    exact = {"f": np.float64, "b": np.bool_}.get(array.dtype.kind, np.int64)
    tensor = torch.from_numpy(array.astype(exact))
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def are_images(array: NDArray) -> bool:
    """Whether a part holds images of bytes."""
    return array.dtype == np.uint8 and array.ndim > 3


def is_tuple(names: tuple[str, ...]) -> bool:
    """Whether the fields of these names stand for a tuple."""
    return all(name.isdigit() for name in names)
