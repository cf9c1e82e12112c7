"""Setting a seeded share of samples aside, to test on."""

from dataclasses import replace

import numpy as np

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.partitions import Indices


def split_rows(count: int, share: float, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """The rows kept and the rows set aside, each in stored order."""
    is_aside = rng.permutation(count) < round(share * count)
    return np.flatnonzero(~is_aside), np.flatnonzero(is_aside)


def for_validation(arrays: DataArrays, share: float, seed: int) -> DataArrays:
    """The training samples alone, with `share` of them in the test set's place."""
    inputs, targets = arrays.train_inputs, arrays.train_targets
    kept, aside = split_rows(len(targets), share, generator(seed, Stream.VALIDATION_SPLIT))
    if not (len(kept) and len(aside)):
        raise InputError(
            f"`validation` {share} of {len(targets):,} training samples leaves none to "
            f"{'test' if len(kept) else 'train'} on."
        )
    return replace(
        arrays,
        train_inputs=inputs[kept],
        train_targets=targets[kept],
        test_inputs=inputs[aside],
        test_targets=targets[aside],
    )
