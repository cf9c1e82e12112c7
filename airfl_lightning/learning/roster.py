"""A sampler in a run: what it is shown, and what it remembers."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import torch

from airfl_lightning.aggregation import Population, Sampler, Scheme
from airfl_lightning.aggregation.samplers import Ids, draw_cohort
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.state import (
    attribute_digests,
    pack,
    unpack,
    unsavable,
)


class Roster:
    """Calls the sampler. Every rank has its own, and all choose alike."""

    def __init__(self, sampler: Sampler, scheme: Scheme, shares: Real, seed: int) -> None:
        self._sampler, self._scheme, self._seed = sampler, scheme, seed
        self._shares = shares.copy()
        self._shares.flags.writeable = False
        self._last = np.zeros(len(shares), np.int64)
        self._state: dict[str, Any] = {}
        self._attributes = attribute_digests(self._sampler)

    def call(self, round: int, busy: Collection[int] = ()) -> tuple[Ids, Real]:
        """The round's cohort and its weights. A chosen node that is busy stays out."""
        rng = generator(self._seed, Stream.COHORTS, round)
        snr = partial(self._scheme.uplink_snr, round)
        ages = round - self._last
        population = Population(round, self._shares, ages, rng, snr, self._state, tuple(busy))
        with seeded_globals(self._seed, round, Stream.COHORTS):
            ids, weights = draw_cohort(self._sampler, population)
        self._check(round)
        if busy:
            is_free = ~np.isin(ids, list(busy))
            ids, weights = ids[is_free], weights[is_free]
        self._last[ids] = round
        return ids, weights

    def mean_age(self, round: int) -> float:
        """The nodes' mean number of rounds since they last got the model."""
        return round - float(self._last.mean())

    def state_dict(self) -> dict[str, Any]:
        return {"last": torch.tensor(self._last), "state": pack(self._state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._last, self._state = state["last"].numpy().copy(), unpack(state["state"], "cpu")

    def _check(self, round: int) -> None:
        who = f"In round {round}, `sampler` {type(self._sampler).__name__}"
        for name, checksum in attribute_digests(self._sampler).items():
            if checksum != self._attributes.get(name):
                raise InputError(
                    f"{who} changes its attribute {name!r}, which a resume would lose. "
                    "Keep it in population.state."
                )
        if kind := unsavable(self._state):
            raise InputError(
                f"{who} keeps a {kind} in population.state, which a checkpoint cannot hold: "
                "keep numbers, arrays and tensors."
            )
