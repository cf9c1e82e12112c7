"""One view of .npy, .npz and MATLAB files: named arrays, cell arrays and structs. No pickle."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError

NPY_VARIABLE = "array"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class Value:
    """A variable or a part of one, which is read only when needed.

    Attributes:
        kind: complex, real, cell, struct, or words for something that cannot hold channels.
        shape: As NumPy or MATLAB shows it.
        numbers: Reads a complex or real array.
        child: The content of a cell, `child(index)`, or of a struct, `child(index, field)`.
        fields: A struct's field names.
    """

    kind: str
    shape: tuple[int, ...] = ()
    numbers: Callable[[], NDArray[Any]] | None = None
    child: Callable[..., "Value"] | None = None
    fields: tuple[str, ...] = ()

    def describe(self, depth: int = 3) -> str:
        """Its kind and shape, and those of its first element."""
        text = f"{self.kind} {list(self.shape)}" if self.shape else self.kind
        if self.child is None or depth == 0 or 0 in self.shape:
            return text
        first = (0,) * len(self.shape)
        if self.kind == "cell":
            return f"{text} whose first is {self.child(first).describe(depth - 1)}"
        fields = (f"{name}: {self.child(first, name).describe(depth - 1)}" for name in self.fields)
        return f"{text} of ({', '.join(fields)})"


Variables = dict[str, Callable[[], Value]]


@contextmanager
def open_variables(option: str, file: Path) -> Iterator[Variables]:
    """The file's variables by name. The format is told from the content."""
    try:
        with file.open("rb") as stream:
            head = stream.read(_MATLAB_HEADER_BYTES + len(_HDF5_SIGNATURE))
        if head.startswith(b"\x93NUMPY"):
            yield {NPY_VARIABLE: lambda: _from_numpy(np.load, file, allow_pickle=False)}
        elif head.startswith(b"PK"):
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                yield _each(archive.files, lambda name: _from_numpy(archive.__getitem__, name))
        elif head[_MATLAB_HEADER_BYTES:] == _HDF5_SIGNATURE:
            import h5py

            with h5py.File(file, "r") as root:
                names = [name for name in root if not name.startswith("#")]
                yield _each(names, lambda name: _from_hdf5(root[name]))
        elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
            from scipy.io import loadmat, whosmat

            with file.open("rb") as stream:
                names = [name for name, *_ in whosmat(stream) if not name.startswith("__")]
                yield _each(names, lambda n: _from_scipy(loadmat(stream, variable_names=[n])[n]))
        else:
            raise InputError(f"{option} {file} is not a .npy, .npz or MATLAB (v5 to v7.3) file.")
    except InputError:
        raise
    except Exception as error:  # Each library fails in many ways of its own on a damaged file.
        reason = getattr(error, "strerror", None) or f"it is damaged or too large ({error})"
        raise InputError(f"{option} {file} cannot be read: {reason}.") from error


def list_variables(variables: Variables) -> str:
    """A sentence with every variable's name, kind and shape."""
    listed = "; ".join(f"{name}: {read().describe()}" for name, read in variables.items())
    return f"The file holds {listed or 'no variables'}."


def _each(names: list[str], read: Callable[[str], Value]) -> Variables:
    return {name: lambda name=name: read(name) for name in names}  # type: ignore[misc]


def _numeric(dtype: np.dtype, shape: tuple[int, ...], read: Callable[[], NDArray[Any]]) -> Value:
    if dtype.names == ("real", "imag"):
        return Value("complex", shape, lambda: join_parts((parts := read())["real"], parts["imag"]))
    if dtype.kind in "ciuf":
        return Value("complex" if dtype.kind == "c" else "real", shape, read)
    return Value("text" if dtype.kind in "SU" else f"{dtype} values", shape)


def join_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """`real + j imaginary` in double precision, whatever the parts' type."""
    joined = real.astype(np.complex128)
    joined.imag = imaginary
    return joined


def _from_numpy(load: Callable[..., Any], *arguments: object, **keywords: object) -> Value:
    try:
        array = load(*arguments, **keywords)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return Value("pickled Python objects, which are never loaded")
    if not isinstance(array, np.ndarray):
        return Value("bytes")
    return _numeric(array.dtype, array.shape, lambda: array)


def _from_scipy(array: Any) -> Value:
    if type(array) is not np.ndarray:
        return Value("a sparse matrix or MATLAB object")
    if fields := array.dtype.names:
        return Value("struct", array.shape, None, lambda i, f: _from_scipy(array[f][i]), fields)
    if array.dtype == object:
        return Value("cell", array.shape, None, lambda i: _from_scipy(array[i]))
    return _numeric(array.dtype, array.shape, lambda: array)


def _from_hdf5(item: Any) -> Value:
    """MATLAB is column-major, so HDF5 shows every array with its axes reversed."""
    import h5py

    def follow(references: Any, index: tuple[int, ...]) -> Value:
        return _from_hdf5(item.file[references[index[::-1]]])

    label = item.attrs.get("MATLAB_class", "double")
    matlab_class = label.decode() if isinstance(label, bytes) else str(label)
    if item.attrs.get("MATLAB_empty", 0):
        return Value("an empty array")
    if isinstance(item, h5py.Group):
        if matlab_class != "struct":
            return Value("a sparse matrix or MATLAB object")
        fields = tuple(item)
        # A struct array stores each field as references, which unlike a cell's have no class.
        if fields and "MATLAB_class" not in (first := item[fields[0]]).attrs:
            return Value("struct", first.shape[::-1], None, lambda i, f: follow(item[f], i), fields)
        return Value("struct", (1, 1), None, lambda _, f: _from_hdf5(item[f]), fields)
    if matlab_class == "cell":
        return Value("cell", item.shape[::-1], None, lambda i: follow(item, i))
    if not matlab_class.startswith(_MATLAB_NUMBERS):
        return Value(f"MATLAB {matlab_class}")
    return _numeric(item.dtype, item.shape[::-1], lambda: item[()].T)
