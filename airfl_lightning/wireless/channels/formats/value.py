"""What every file format is turned into: named arrays, cell arrays and structs."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.memory import require_memory

#: The name of the array in a file that has one array and no names.
ONLY_VARIABLE = "array"
#: Names for the real and the imaginary part, as fields of a record or columns of a table.
PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Value:
    """A variable or a part of one, which is read only when needed.

    Attributes:
        kind: complex, real, cell, struct, or words for something that cannot hold channels.
        shape: As NumPy or MATLAB shows it.
        numbers: Reads a complex or real array.
        child: The content of a cell, `child(index)`, or of a struct, `child(index, field)`.
        fields: A struct's field names.
        axes: The array's axes, if the file names them.
        origin: Words on where in the file it comes from, such as a table's columns.
    """

    kind: str
    shape: tuple[int, ...] = ()
    numbers: Callable[[], NDArray[Any]] | None = None
    child: Callable[..., "Value"] | None = None
    fields: tuple[str, ...] = ()
    axes: str | None = None
    origin: str = ""

    @property
    def is_annotation(self) -> bool:
        """Whether it is a label, a date or the like, which nobody means by "the file's array"."""
        return self.kind == "text" or self.kind.startswith("MATLAB ")

    def describe(self, depth: int = 3) -> str:
        """Its kind and shape, and those of its first element."""
        text = f"{self.kind} {list(self.shape)}" if self.shape else self.kind
        if self.child is None or depth == 0 or 0 in self.shape:
            return text + self.origin
        first = (0,) * len(self.shape)
        if self.kind == "cell":
            return f"{text} whose first is {self.child(first).describe(depth - 1)}"
        fields = (f"{name}: {self.child(first, name).describe(depth - 1)}" for name in self.fields)
        return f"{text} of ({', '.join(fields)})"


Variables = dict[str, Callable[[], Value]]


def each(names: Iterable[str], read: Callable[[str], Value]) -> Variables:
    """Variables that are read on first use."""
    return {name: cache(partial(read, name)) for name in names}


def numeric(dtype: np.dtype, shape: tuple[int, ...], read: Callable[[], NDArray[Any]]) -> Value:
    """An array as its header describes it. Its size is checked before it is read."""

    def checked() -> NDArray[Any]:
        check_size(shape, dtype.itemsize)
        return read()

    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in PARTS:
        if fields.keys() == {real, imaginary}:
            names = fields[real], fields[imaginary]
            return Value("complex", shape, lambda: _join_fields(checked(), *names))  # noqa: B023
    if dtype.kind in "ciuf":
        return Value("complex" if dtype.kind == "c" else "real", shape, checked)
    return Value("text" if dtype.kind in "SU" else f"{dtype} values", shape)


def check_size(shape: tuple[int, ...], entry_bytes: int) -> None:
    """Refuse an array that is past the limit, or larger than the memory that is left."""
    what, size = f"An array of shape {list(shape)}", math.prod(shape) * entry_bytes
    limits.ARRAY_BYTES.check(what, size)
    require_memory(what, size, "Save the part that you need in a file of its own.")


def join_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """`real + j imaginary` in double precision, whatever the parts' type."""
    joined = real.astype(np.complex128)
    joined.imag = imaginary
    return joined


def _join_fields(records: NDArray[Any], real: str, imaginary: str) -> NDArray[np.complex128]:
    return join_parts(records[real], records[imaginary])
