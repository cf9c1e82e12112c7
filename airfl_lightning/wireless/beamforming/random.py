"""The baseline that does not aim at all."""

import numpy as np

from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.beamforming.solver import Solver

# Cells are wide enough that rounding almost never crosses an edge, and the irrational width keeps
# round numbers off the edges.
_CELLS_PER_UNIT = 5 * np.pi


class Random(Solver):
    """A direction drawn uniformly from the sphere, afresh for each set of channels.

    Args:
        seed: Chooses the directions.
    """

    def __init__(self, seed: int = 0) -> None:
        check_count("seed", seed, minimum=0)
        self.seed = seed

    def solve(self, channels: Complex) -> Complex:
        """A Gaussian vector, addressed by the seed and a coarse fingerprint of the channels.

        One vector for each seed would be lucky or unlucky for a whole run, by its angle to the
        line of sight. The fingerprint renews it as the channels fade, without keeping state.
        """
        directions = channels / np.linalg.norm(channels, axis=1, keepdims=True)
        cell = np.rint(directions.sum(axis=0).view(np.float64) * _CELLS_PER_UNIT).astype(np.int64)
        rng = generator(self.seed, Stream.SOLVER, 2, *(cell % 2**32))
        return complex_normal(rng, channels.shape[1])
