"""Writing a file so that a crash leaves the old version or the new one, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from airfl_lightning.core.errors import SimulationError

PARTIAL_SUFFIX = ".partial"


class WriteError(SimulationError):
    """A file could not be written, as on a full disk."""


@contextmanager
def atomic_write(target: Path) -> Iterator[BinaryIO]:
    """Write beside `target`, flush to the disk, then rename. One writer at a time per target."""
    partial = target.with_name(target.name + PARTIAL_SUFFIX)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise WriteError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(target: Path, text: str) -> None:
    """Replace `target` with UTF-8 text, atomically."""
    with atomic_write(target) as file:
        file.write(text.encode())


def _sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot sync a folder; the rename is atomic anyway.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def located(name: str) -> str:
    """A folder as an absolute path, and a name on the hub as it is."""
    folder = os.path.expanduser(name)
    return os.path.abspath(folder) if os.path.isdir(folder) else name
