"""Users' state as plain data that loads without pickle, and noticing when an object changes."""

import hashlib
import io
import pickle
import sys
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping
from itertools import pairwise
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, str)


def is_tensor(value: object) -> bool:
    """Told without importing torch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def is_array(value: object) -> bool:
    """Whether it is a tensor, or a NumPy array of numbers."""
    return is_tensor(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc")


def leaves(value: Any) -> Iterator[Any]:
    """What lists, tuples and dicts hold, however they nest."""
    if type(value) in (dict, OrderedDict):
        value = list(value.items())
    if type(value) in (list, tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def unsavable(value: Any) -> str | None:
    """The name of a type in `value` that a checkpoint cannot hold, if there is one."""
    for leaf in leaves(value):
        if not (type(leaf) in (*_PLAIN, complex) or is_array(leaf) or _is_numpy_number(leaf)):
            return type(leaf).__name__
    return None


def sharing_memory(values: Mapping[Any, Any]) -> set[Any]:
    """The names of values that hold views of each other, which a checkpoint would part."""
    spans = {
        id(leaf): (*_span(leaf), name)
        for name, value in values.items()
        for leaf in leaves(value)
        if is_array(leaf) and 0 not in leaf.shape
    }
    ordered = sorted(spans.values(), key=lambda span: span[:2])
    return {name for a, b in pairwise(ordered) if b[0] < a[1] for name in (a[2], b[2])}


def _span(array: Any) -> tuple[int, int]:
    """The addresses from an array's first byte to past its last."""
    if not is_tensor(array):
        start, strides, width = array.ctypes.data, array.strides, array.itemsize
    elif array.is_sparse or array.is_meta:
        return 0, 0
    else:
        start, width = array.data_ptr(), array.element_size()
        strides = [width * stride for stride in array.stride()]
    reach = [stride * (size - 1) for stride, size in zip(strides, array.shape, strict=True)]
    return start + sum(min(r, 0) for r in reach), start + sum(max(r, 0) for r in reach) + width


def pack(value: Any) -> Any:
    """Savable `value` as tensors and plain data, tagged so that `unpack` restores every type."""
    import torch

    if type(value) in _PLAIN:
        return value
    if isinstance(value, torch.Tensor):
        # A view would take all that it views into the file.
        is_view = value.untyped_storage().nbytes() > value.nbytes
        return (
            "cpu" if value.is_cpu else "device",
            value.detach().clone() if is_view else value.data,
        )
    if isinstance(value, np.ndarray | np.generic):
        return "array" if isinstance(value, np.ndarray) else "number", torch.tensor(value.copy())
    if isinstance(value, complex):
        return "complex", (value.real, value.imag)
    if isinstance(value, dict):
        return "dict", [pack(item) for item in value.items()]
    return type(value).__name__, [pack(item) for item in value]


def unpack(packed: Any, device: Any) -> Any:
    """A copy of what was packed. Tensors that were not on the CPU go to `device`."""
    if type(packed) in _PLAIN:
        return packed
    tag, content = packed
    if tag in ("cpu", "device"):
        return content.to("cpu" if tag == "cpu" else device, copy=True)
    if tag in ("array", "number"):
        array = content.cpu().numpy().copy()
        return array if tag == "array" else array[()]
    if tag == "complex":
        return complex(*content)
    return {"dict": dict, "list": list, "tuple": tuple}[tag](unpack(x, device) for x in content)


def own_attributes(item: object) -> dict[str, Any]:
    """An object's attributes, but for those that its classes name as `caches`."""
    caches = {name for kind in type(item).__mro__ for name in vars(kind).get("caches", ())}
    return {n: value for n, value in getattr(item, "__dict__", {}).items() if n not in caches}


def attribute_digests(item: object) -> dict[str, str]:
    """A checksum of each of an object's own attributes, by which to tell which have changed."""
    return {name: digest(value) for name, value in own_attributes(item).items()}


def digest(value: Any, ignored: Any = lambda _: False) -> str:
    """A checksum of all that can be reached from `value`. What is `ignored` counts as None."""
    checksum = hashlib.sha256()
    seen: dict[int, Any] = {}  # Holding each object keeps its id from being used again.
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if ignored(item):
            item = None
        elif type(item) is dict and any(map(ignored, item.values())):  # It may appear later.
            item = {key: part for key, part in item.items() if not ignored(part)}
        if type(item) in (*_PLAIN, complex, bytes):
            checksum.update(repr(item).encode(errors="replace"))
        elif id(item) not in seen:
            seen[id(item)] = item
            own, parts = _open(item)
            checksum.update(type(item).__name__.encode() + own)
            waiting += parts
    return checksum.hexdigest()


def tensor_bytes(tensor: Any) -> memoryview:
    """A tensor's contents on the CPU, without a copy where none is needed."""
    import torch

    flat = tensor.detach().cpu().to_dense().resolve_conj().flatten().contiguous()
    return flat.view(torch.uint8).numpy().data


def _open(item: Any) -> tuple[bytes, list[Any]]:
    """An object's own bytes, and the objects that it holds."""
    if is_tensor(item):
        return tensor_bytes(item).tobytes(), []
    if isinstance(item, Mapping):
        return b"", [part for pair in item.items() for part in pair]
    if isinstance(item, list | tuple | set | frozenset | deque):
        return b"", list(item)
    if isinstance(item, type | ModuleType | MethodType):
        return b"", []
    if isinstance(item, FunctionType):
        return b"", [cell.cell_contents for cell in item.__closure__ or ()]
    if hasattr(item, "getstate"):  # Python's generator keeps its state outside its attributes.
        return b"", [item.getstate()]
    if getattr(item, "__dict__", None):
        return b"", [own_attributes(item)]
    try:
        return _pickled(item)
    except Exception:  # A lock or an open file holds nothing that is simulated.
        frame = getattr(item, "gi_frame", None)  # A generator function's progress does.
        return b"", [frame.f_lasti, dict(frame.f_locals)] if frame else []


def _pickled(item: Any) -> tuple[bytes, list[Any]]:
    """Its tensors are kept apart, since pickle would copy the whole storage of every view."""
    file, tensors = io.BytesIO(), []

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not is_tensor(part):
                return None
            tensors.append(part)
            return len(tensors)

    Pickler(file).dump(item)
    return file.getvalue(), tensors


def _is_numpy_number(value: object) -> bool:
    return isinstance(value, np.generic) and value.dtype.kind in "biufc"
