"""One view of NumPy, MATLAB, HDF5 and CSV files: named arrays, cells and structs. No pickle."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.wireless.channels.formats import hdf5, matlab, npy, table
from airfl_lightning.wireless.channels.formats.value import Value, Variables

_MOST_LISTED = 30


@contextmanager
def open_variables(option: str, file: Path) -> Iterator[Variables]:
    """The file's variables by name. The format is told from the content.

    Any error in the block is reported as a fault of the file.
    """
    try:
        if (opener := _opener(file)) is None:
            raise InputError("It is not a .npy, .npz, MATLAB (v5 to v7.3), HDF5 or CSV file.")
        with opener(file) as variables:
            yield variables
    except InputError as fault:
        raise InputError(f"{option} {file} cannot be read. {fault}") from None
    except Exception as error:  # Each library fails in many ways of its own on a damaged file.
        if ran_out_of_memory(error):
            raise
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"{option} {file} cannot be read: {reason}.") from error


def list_variables(variables: Variables) -> str:
    """A sentence with the variables' names, kinds and shapes."""
    listed = [f"{name}: {_describe(variables[name])}" for name in list(variables)[:_MOST_LISTED]]
    if len(variables) > _MOST_LISTED:
        listed.append(f"and {len(variables) - _MOST_LISTED} more")
    return f"The file holds {'; '.join(listed) or 'no variables'}."


def _describe(read: Callable[[], Value]) -> str:
    try:
        return read().describe()
    except Exception:  # A neighbour that cannot be read must not hide the fault being reported.
        return "unreadable"


def _opener(file: Path) -> Callable[[Path], AbstractContextManager[Variables]] | None:
    with file.open("rb") as stream:
        head = stream.read(hdf5.HEAD_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return npy.open_array
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return npy.open_archive
    if hdf5.has_signature(head):
        return hdf5.open_file
    if matlab.has_signature(head):
        return matlab.open_file
    return table.open_file if table.is_text(head) else None
