"""The interface that every beamforming solver implements."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory

_BYTES_PER_LIFTED_ENTRY = 400  # Mostly cvxpy's, while it compiles the problem.


class Solution(NamedTuple):
    """A vector, with a bound on the optimum that the solver has proved for its input."""

    vector: Complex
    upper_bound: float = math.inf


class Solver(ABC):
    """Chooses `w` to make `min_k |g_k^H w|^2 / ||w||^2` large. Keeps no state between calls."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A new `solve` must not be bypassed by the compiled batch loop of a parent.
        nearest = next(c for c in cls.__mro__ if vars(c).keys() & {"solve", "_solve_batch"})
        if "_solve_batch" not in vars(nearest):
            cls._solve_batch = Solver._solve_batch  # type: ignore[method-assign]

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

    def _solve_batch(self, channels: Complex) -> tuple[Complex, Real]:
        """Vectors `[batch, N]` and proved bounds `[batch]`. Compiled solvers thread this loop."""
        batch, _, num_antennas = channels.shape
        vectors, bounds = np.empty((batch, num_antennas), np.complex128), np.full(batch, np.inf)
        for case in range(batch):
            answer = self.solve(channels[case])
            if isinstance(answer, Solution):
                answer, bounds[case] = answer
            vector = np.asarray(answer)
            if vector.shape != (num_antennas,) or vector.dtype.kind not in "iufc":
                raise InputError(
                    f"`solver` {type(self).__name__} must return {num_antennas} numbers, one for "
                    f"each antenna, not {vector.dtype} of shape {vector.shape}."
                )
            if not (np.isfinite(vector).all() and vector.any()):
                raise InputError(
                    f"`solver` {type(self).__name__} returned a zero or non-finite vector."
                )
            vectors[case] = vector / np.abs(vector).max()
        return vectors, bounds


class LiftedSolver(Solver):
    """A solver that hands the matrix `w w^H` to a conic solver, which only small sizes allow."""

    def check(self, num_nodes: int, num_antennas: int) -> None:
        side, name = min(num_nodes, num_antennas), f"`solver` {type(self).__name__}"
        limits.LIFTED_SIDE.check(f"{name}, unlike sca, is too slow at this size", side)
        require_memory(name, _BYTES_PER_LIFTED_ENTRY * num_nodes * side**2, "Use sca.")


def batch_of_one(channels: Complex) -> Complex:
    """`[1, K, N]`, read-only and contiguous: the one layout that the kernels are compiled for."""
    batch = np.ascontiguousarray(channels, np.complex128)[None]
    batch.flags.writeable = False
    return batch
