"""Ranks that take turns within one process, for testing sharded code without starting any."""

import random
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.random.mtrand import get_bit_generator, set_bit_generator
from torch import Tensor

from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.sharding import NodeShard

T = TypeVar("T")


class _Abandoned(SimulationError):
    def __init__(self) -> None:
        super().__init__("The ranks did not all make the same exchanges.")


@dataclass
class _Meeting:
    """Only the rank that holds `turn` runs. `offers[rank]` lists what it has shared so far."""

    offers: list[list[Any]]
    turn: threading.Condition = field(default_factory=threading.Condition)
    ended: bool = False


@dataclass(frozen=True)
class _TurnShard(NodeShard):
    meeting: Any = None

    def share(self, value: T) -> list[T]:
        meeting = self.meeting
        index = len(meeting.offers[self.rank])
        meeting.offers[self.rank].append(value)

        def complete() -> bool:
            return all(len(offers) > index for offers in meeting.offers)

        # Real ranks have global generators of their own.
        states = torch.get_rng_state(), np.random.get_state(), random.getstate()
        numpy_generator = get_bit_generator()
        meeting.turn.notify_all()
        meeting.turn.wait_for(lambda: complete() or meeting.ended)
        torch.set_rng_state(states[0])
        set_bit_generator(numpy_generator)
        np.random.set_state(states[1])
        random.setstate(states[2])
        if not complete():
            raise _Abandoned
        return [offers[index] for offers in meeting.offers]

    def sum(self, partial: Tensor) -> Tensor:
        parts = self.share(partial.clone())
        if not all(isinstance(part, Tensor) and part.shape == partial.shape for part in parts):
            raise _Abandoned
        return partial.copy_(torch.stack(parts).sum(dim=0))


def run_ranks(work: Callable[[NodeShard], T], num_nodes: int, world_size: int) -> list[T]:
    """Each rank's result of `work`, given its shard."""
    if world_size == 1:
        return [work(NodeShard(num_nodes))]
    meeting = _Meeting([[] for _ in range(world_size)])

    def take_turns(rank: int) -> T:
        with meeting.turn:
            try:
                return work(_TurnShard(num_nodes, rank, world_size, meeting))
            finally:
                meeting.ended = True
                meeting.turn.notify_all()

    with seeded_globals(0), ThreadPoolExecutor(world_size) as threads:
        ranks = [threads.submit(take_turns, rank) for rank in range(world_size)]
    for rank in sorted(ranks, key=lambda rank: isinstance(rank.exception(), _Abandoned)):
        rank.result()  # The first cause is raised, and not what followed from it.
    return [rank.result() for rank in ranks]
