"""Setting a seeded share of the training samples aside, to test on."""

from dataclasses import replace

import numpy as np

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.partitions import Indices


def hold_out(data: DataArrays, argument: str, share: float, rng: np.random.Generator) -> DataArrays:
    """The training samples alone, with `share` of them in the test set's place."""
    inputs, targets, users = data.train_inputs, data.train_targets, data.train_users
    aside = rng.permutation(len(targets)) < round(share * len(targets))
    if users is not None:  # Nobody is left without a sample to train on.
        everyone, first_rows = np.unique(users, return_index=True)
        aside[first_rows[~np.isin(everyone, users[~aside])]] = False
    if aside.all() or not aside.any():
        raise InputError(
            f"`{argument}` {share} of {len(targets):,} samples leaves none to "
            f"{'train' if aside.all() else 'test'} on."
        )
    redraw, kept = data.redraw, np.flatnonzero(~aside)
    return replace(
        data,
        train_inputs=inputs[~aside],
        train_targets=targets[~aside],
        test_inputs=inputs[aside],
        test_targets=targets[aside],
        train_users=None if users is None else users[~aside],
        train_parts=None if data.train_parts is None else data.train_parts[~aside],
        test_parts=None if data.train_parts is None else data.train_parts[aside],
        redraw=None if redraw is None else lambda rows: redraw(kept[rows]),
    )


def hold_out_at_nodes(
    parts: list[Indices], share: float, rng: np.random.Generator
) -> tuple[list[Indices], list[Indices]]:
    """Each node's samples to train on, and those to test on. A node's only sample trains."""
    if max(map(len, parts)) < 2:
        raise InputError("`node_holdout` needs nodes with two samples, but each has only one.")
    kept, held = [], []
    for part in parts:
        aside = rng.permutation(len(part)) < min(max(round(share * len(part)), 1), len(part) - 1)
        kept.append(part[~aside])
        held.append(part[aside])
    return kept, held


def give_to_server(
    parts: list[Indices], count: int, rng: np.random.Generator
) -> tuple[list[Indices], Indices]:
    """The nodes' samples without `count` of them, and those. Each node keeps one at least."""
    spare = np.concatenate([rng.permutation(part)[1:] for part in parts])
    if count > len(spare):
        raise InputError(f"`trusted` {count:,} is more than the {len(spare):,} samples to spare.")
    taken = np.sort(rng.choice(spare, count, replace=False))
    return [part[~np.isin(part, taken)] for part in parts], taken
