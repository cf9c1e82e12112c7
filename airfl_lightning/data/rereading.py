"""Reading a Dataset's items again for each batch, if it draws them at random.

The partition and the scaling go by each item's first draw, and test items keep theirs. Items with a
generator of their own, and those of an `IterableDataset`, are drawn only once.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import IterableDataset

from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.data.items import ItemReader
from airfl_lightning.data.samples import Reread, Samples

_TRIED, _CHUNK = 16, 256


def find_rereading(
    origin: str, reader: ItemReader, datasets: Sequence[Any], first: Samples, drew: bool
) -> tuple[Reread | None, str]:
    """A function that reads some of the items anew, if they are random, and a note on that.

    Args:
        origin: Opens every message.
        reader: It has read `datasets`, one after the other, and found `first`.
        datasets: The training set, or each user's.
        first: Their items.
        drew: Whether reading them moved the global generators.
    """
    count, once = len(first.inputs), "so each random item is drawn only once"
    if any(isinstance(one, IterableDataset | Iterator) for one in datasets):
        return None, f"the training set has no index, {once}" * drew
    ends, dtype = np.cumsum([0, *map(len, datasets)]), torch.get_default_dtype()
    if ends[-1] != count:
        return None, f"some users' samples are arrays, {once}" * drew

    def reread(rows: NDArray[np.int64]) -> Samples:
        owners = np.searchsorted(ends, rows, "right") - 1
        items = (datasets[k][int(row - ends[k])] for k, row in zip(owners, rows, strict=True))
        outer = torch.get_default_dtype()  # A run in double precision changes it for its steps.
        torch.set_default_dtype(dtype)
        try:
            return reader.stack(origin, items)
        finally:
            torch.set_default_dtype(outer)

    def contents(samples: Samples, rows: Any = slice(None)) -> list[Any]:
        pairs = [(getattr(samples, n), getattr(first, n)) for n in ("inputs", "targets", "parts")]
        return [_numbers(array[rows], like) for array, like in pairs if like is not None]

    def seeded(rows: NDArray[np.int64]) -> list[Any]:
        with seeded_globals(0):
            return contents(reread(rows))

    tried = np.unique(np.linspace(0, count - 1, _TRIED).astype(np.int64))
    if seeded(tried) != (seeded(tried) if drew else contents(first, tried)):
        return None, (
            "the training items change from one reading to the next, and not by the global "
            f"generators of torch, NumPy or Python alone, {once}"
        )
    # An item may seed the generators by its index, and so never change.
    chunks = np.array_split(np.arange(count), 1 + count // _CHUNK) if drew else []
    if any(contents(reread(rows)) != contents(first, rows) for rows in chunks):
        return reread, "the training items are random, so each batch reads its own anew"
    return None, ""


def _numbers(array: NDArray, like: NDArray) -> list[Any]:
    """For comparing. Types and unusable parts depend on which items are stacked together."""
    if names := like.dtype.names:
        return [_numbers(array[name], like[name]) for name in names if like[name].size]
    return [array.astype(float).tobytes() if array.dtype.kind in "biuf" else array.tolist()]
