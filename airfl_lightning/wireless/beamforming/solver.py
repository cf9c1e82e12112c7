"""The interface that every beamforming solver implements."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.memory import require_memory

_BYTES_PER_LIFTED_ENTRY = 400  # Mostly cvxpy's, while it compiles the problem.


class Solution(NamedTuple):
    """A vector, with a bound on the optimum that the solver has proved for its input."""

    vector: Complex
    upper_bound: float = math.inf


class Solver(ABC):
    """Chooses `w` to make `min_k |g_k^H w|^2 / ||w||^2` large. Keeps no state between calls."""

    @abstractmethod
    def solve(self, channels: Complex) -> ArrayLike | Solution:
        """A vector `[N]` of any length and phase for read-only channels `[K, N]`.

        The rows are the `g_k`, finite and scaled together so that the weakest has norm 1.
        """

    def check(self, num_nodes: int, num_antennas: int) -> None:
        """Raise `InputError` for a size that would take too long, or too much memory."""
        # Every solver's bound takes steps of this cost.
        work = min(num_nodes, num_antennas) ** 2 * num_antennas
        if work > limits.BEAM_WORK.most:
            limits.BEAM_WORK.check(f"A beam for {num_nodes} nodes on {num_antennas} antennas", work)


class LiftedSolver(Solver):
    """A solver that hands the matrix `w w^H` to a conic solver, which only small sizes allow."""

    def check(self, num_nodes: int, num_antennas: int) -> None:
        side, name = min(num_nodes, num_antennas), f"`solver` {type(self).__name__}"
        limits.LIFTED_SIDE.check(f"{name}, unlike sca, is too slow at this size", side)
        require_memory(name, _BYTES_PER_LIFTED_ENTRY * num_nodes * side**2, "Use sca.")


def for_kernels(channels: Complex) -> Complex:
    """A read-only, contiguous view: any other layout would compile the kernels again."""
    view = np.ascontiguousarray(channels, np.complex128).view()
    view.flags.writeable = False
    return view
