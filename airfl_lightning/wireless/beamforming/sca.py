"""Multi-start successive convex approximation, the default solver."""

from functools import lru_cache

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.beamforming.solver import Solver, for_kernels

_DIRECTIONS_PER_START = 16
_DEFAULT_STARTS = 64
_SIZE_FOR_ALL_STARTS = 4_000  # K x N beyond which the default number of starts shrinks.


class SCA(Solver):
    """Compiled multi-start successive convex approximation: fast and almost always optimal.

    Args:
        starts: How many directions to climb from, unless a first try is proved optimal.
            By default 64, and fewer (down to 4)
            once nodes times antennas exceeds 4,000.
    """

    def __init__(self, starts: int | None = None) -> None:
        if starts is not None:
            check_count("starts", starts)
            limits.SOLVER_STARTS.check("starts", starts)
        self.starts = starts

    def solve(self, channels: Complex) -> Complex:
        """The best local optimum found from the starts."""
        from airfl_lightning.wireless.beamforming.kernels.multistart import search

        num_nodes, num_antennas = channels.shape
        affordable = _DEFAULT_STARTS * _SIZE_FOR_ALL_STARTS // (num_nodes * num_antennas)
        starts = int(self.starts or min(_DEFAULT_STARTS, max(4, affordable)))
        directions = _directions(num_antennas, starts * _DIRECTIONS_PER_START)
        return search(for_kernels(channels), directions, starts)


@lru_cache(maxsize=16)
def _directions(num_antennas: int, count: int) -> Real:
    """Fixed Gaussian directions as columns `[2N, count]`, real and imaginary parts in turn."""
    require_memory("The solver's `starts`", 32 * count * num_antennas, "Give fewer.")
    return generator(0, Stream.SOLVER, 0).standard_normal((count, 2 * num_antennas)).T.copy()
