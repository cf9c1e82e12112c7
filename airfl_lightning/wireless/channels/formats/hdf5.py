"""HDF5 files: plain ones, and MATLAB's v7.3."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from airfl_lightning.wireless.channels.formats.value import Value, Variables, each, numeric

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A block of the writer's own, such as MATLAB's header, may come first.
_OFFSETS = (0, 512, 1024, 2048, 4096)
HEAD_BYTES = _OFFSETS[-1] + len(_SIGNATURE)


def has_signature(head: bytes) -> bool:
    """Whether the first `HEAD_BYTES` of a file are those of HDF5."""
    return any(head.startswith(_SIGNATURE, offset) for offset in _OFFSETS)


@contextmanager
def open_file(file: Path) -> Iterator[Variables]:
    """MATLAB's variables, or else every dataset under its path, such as `site/uplink`."""
    import h5py

    with file.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    with h5py.File(file, "r") as root:
        if from_matlab or any("MATLAB_class" in getattr(v, "attrs", ()) for v in root.values()):
            names = [name for name in root if not name.startswith("#")]
            yield each(names, lambda name: _matlab_value(root[name]))
        else:
            yield each(_dataset_paths(root, "", ()), lambda name: _plain_value(root[name]))


def _dataset_paths(group: Any, prefix: str, parents: tuple[Any, ...]) -> Iterator[str]:
    # Unlike `visit`, this finds a dataset under each of the names that link to it.
    import h5py

    for name, item in group.items():
        if isinstance(item, h5py.Dataset):
            yield prefix + name
        elif isinstance(item, h5py.Group) and item not in (*parents, group):
            yield from _dataset_paths(item, f"{prefix}{name}/", (*parents, group))


def _plain_value(dataset: Any) -> Value:
    import h5py

    if dataset.shape is None:
        return Value("an empty array")
    if h5py.check_string_dtype(dataset.dtype):
        return Value("text", dataset.shape)
    # An array type, such as a pair of floats, adds axes.
    shape = dataset.shape + dataset.dtype.shape
    return numeric(dataset.dtype.base, shape, lambda: np.asarray(dataset[()]))


def _matlab_value(item: Any) -> Value:
    """MATLAB is column-major, so HDF5 shows every array with its axes reversed."""
    import h5py

    def follow(references: Any, index: tuple[int, ...]) -> Value:
        return _matlab_value(item.file[references[index[::-1]]])

    label = item.attrs.get("MATLAB_class", "double")
    matlab_class = label.decode() if isinstance(label, bytes) else str(label)
    if item.attrs.get("MATLAB_empty", 0):
        return Value("an empty array")
    if "MATLAB_sparse" in item.attrs:
        return Value("a sparse matrix")
    if isinstance(item, h5py.Group):
        if matlab_class != "struct":
            return Value(f"MATLAB {matlab_class}")
        fields = tuple(item)
        # A struct array stores each field as references, which unlike a cell's have no class.
        if fields and "MATLAB_class" not in (first := item[fields[0]]).attrs:
            return Value("struct", first.shape[::-1], None, lambda i, f: follow(item[f], i), fields)
        return Value("struct", (1, 1), None, lambda _, f: _matlab_value(item[f]), fields)
    if matlab_class == "cell":
        return Value("cell", item.shape[::-1], None, lambda i: follow(item, i))
    if not re.fullmatch(r"double|single|u?int\d+", matlab_class):
        return Value(f"MATLAB {matlab_class}")
    return numeric(item.dtype, item.shape[::-1], lambda: item[()].T)
