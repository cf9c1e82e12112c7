"""Semidefinite relaxation with Gaussian randomisation."""

import numpy as np

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.beamforming.solver import LiftedSolver


class SDR(LiftedSolver):
    """Drop the rank constraint, then keep the best of many beams drawn from the solution.

    Args:
        samples: How many Gaussian beams to draw.
        seed: Chooses the draws.
    """

    def __init__(self, samples: int = 200, seed: int = 0) -> None:
        check_count("samples", samples)
        limits.SOLVER_STARTS.check("samples", samples)
        check_count("seed", seed, minimum=0)
        self.samples, self.seed = samples, seed

    def solve(self, channels: Complex) -> Complex:
        """The best of the relaxed `U`'s leading eigenvector and the draws from `CN(0, U)`."""
        from airfl_lightning.wireless.beamforming.relaxation import Relaxation

        problem = Relaxation(channels)
        spectrum, _ = problem.solve()
        rng = generator(self.seed, Stream.SOLVER, 3)
        drawn = spectrum.root_times(complex_normal(rng, self.samples, len(spectrum.values)).T).T
        beams = np.vstack([spectrum.leading_beam(problem.channels), drawn])
        beams /= np.linalg.norm(beams, axis=1, keepdims=True)
        weakest = np.abs(beams @ problem.channels.conj().T).min(axis=1)
        # The first of those that tie, so that rounding does not choose among them.
        return problem.basis @ beams[np.argmax(weakest >= weakest.max() * (1 - 1e-9))]
