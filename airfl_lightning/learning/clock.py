"""Whose updates arrive in a round, and how long the server waits for them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.learning.compute import Compute


class Job(NamedTuple):
    """A node at work: the round in which it began, its weight, and the seconds left."""

    round: int
    weight: float
    seconds: float


class Arrivals(NamedTuple):
    """The nodes that send in a round, in ascending order, with their weights and the figures."""

    ids: list[int]
    weights: Real
    figures: dict[str, float]


@dataclass
class Clock:
    """A round is the downlink, then the wait for the nodes, then the uplink.

    Attributes:
        seconds: What each node takes to compute an update.
        watts: Its power meanwhile.
        jobs: By id, the nodes that are still computing.
    """

    compute: Compute
    seconds: Real
    watts: Real
    jobs: dict[int, Job] = field(default_factory=dict)

    def __post_init__(self) -> None:
        deadline, quickest = self.compute.deadline_s, self.seconds.min()
        if deadline is not None and self.compute.staleness is None and deadline < quickest:
            raise InputError(
                f"`deadline_s` {deadline:g} drops every node: the quickest takes {quickest:.3g} s."
            )

    def wait(self, round: int, ids: NDArray[np.int64], weights: Real) -> Arrivals:
        """These nodes begin, and the server waits for all that compute, or until the deadline."""
        for node, weight in zip(ids.tolist(), weights.tolist(), strict=True):
            self.jobs[node] = Job(round, weight, float(self.seconds[node]))
        longest = max((job.seconds for job in self.jobs.values()), default=0.0)
        waited = min(longest, self.compute.deadline_s or longest)
        figures = {"compute_seconds": waited, "compute_joules": self.let_pass(waited)}
        # A node that takes exactly three deadlines is not made to wait for a fourth by rounding.
        arrived = sorted(node for node, job in self.jobs.items() if job.seconds <= 1e-9 * waited)
        done = [self.jobs.pop(node) for node in arrived]
        late = np.array([round - job.round for job in done])
        discount = (1.0 + late) ** -(self.compute.staleness or 0)
        shares = discount * [job.weight for job in done]
        if self.compute.deadline_s is not None:
            figures["stragglers"] = len(self.jobs)
        if self.compute.staleness is None and self.jobs:
            self.jobs.clear()
            shares *= weights.sum() / (shares.sum() or 1)  # The others stand in for the dropped.
        if self.compute.staleness is not None and done:
            figures["staleness"] = float(late.mean())
        return Arrivals(arrived, shares, figures)

    def let_pass(self, seconds: float) -> float:
        """Let the nodes at work go on. Returns the joules that they spend."""
        joules = 0.0
        for node, job in self.jobs.items():
            joules += min(seconds, job.seconds) * float(self.watts[node])
            self.jobs[node] = job._replace(seconds=max(job.seconds - seconds, 0.0))
        return joules

    def state_dict(self) -> dict[int, Any]:
        return {node: list(job) for node, job in self.jobs.items()}

    def load_state_dict(self, state: dict[int, Any]) -> None:
        self.jobs = {node: Job(*job) for node, job in state.items()}
