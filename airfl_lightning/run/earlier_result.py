"""Keeping a run's result whole when the launch that continues it cannot write."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from airfl_lightning.core.files import WriteError, atomic_write
from airfl_lightning.run.folder import RunFolder


@contextmanager
def replacing_result(folder: RunFolder) -> Iterator[None]:
    """Withdraw the summary, but put everything back if a write fails before the next checkpoint.

    The copies are made first, since only renaming needs no room on the disk.
    """
    files = [folder.config, folder.metrics, folder.events, folder.summary]
    copies = {file: folder.path / f".earlier-{index}" for index, file in enumerate(files)}
    present = [file for file in files if file.exists() and folder.summary.exists()]
    checkpoints = set(folder.checkpoints.glob("*.ckpt"))
    try:
        for file in present:
            with file.open("rb") as source, atomic_write(copies[file]) as copy:
                shutil.copyfileobj(source, copy)
        folder.summary.unlink(missing_ok=True)  # It must never describe an earlier launch.
        try:
            yield
        except (WriteError, OSError):
            for file in present if set(folder.checkpoints.glob("*.ckpt")) == checkpoints else ():
                copies[file].replace(file)
            raise
    finally:
        for leftover in copies.values():
            leftover.unlink(missing_ok=True)
