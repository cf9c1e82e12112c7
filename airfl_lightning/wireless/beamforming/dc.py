"""The paper's solver: matrix lifting with a difference-of-convex penalty on the rank."""

import numpy as np

from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.wireless.beamforming.solver import LiftedSolver

_MAX_PENALTY = 1e6  # Beyond this the gain drowns in the conic solver's tolerance.


class DC(LiftedSolver):
    """The paper's difference-of-convex algorithm, in cvxpy. Slow, and finds a local optimum.

    Args:
        penalty: The first weight on the rank penalty (the paper's Omega), as a multiple of the
            relaxation's optimal Lambda.
        growth: What the weight is multiplied by after each step that ends above rank one.
        tolerance: Stop at rank one, once a step improves the gain by less than this fraction.
        max_steps: The most penalised problems to solve.
    """

    def __init__(
        self,
        penalty: float = 1.0,
        growth: float = 1.5,
        tolerance: float = 1e-3,
        max_steps: int = 50,
    ) -> None:
        check_number("penalty", penalty, above=0, at_most=_MAX_PENALTY)
        check_number("growth", growth, at_least=1)
        check_number("tolerance", tolerance, above=0, below=1)
        check_count("max_steps", max_steps)
        self.penalty, self.growth = penalty, growth
        self.tolerance, self.max_steps = tolerance, max_steps

    def solve(self, channels: Complex) -> Complex:
        """From the relaxation, minimise `Lambda + Omega Tr((I - w w^H) U)` again and again.

        `w` is the leading eigenvector of the previous `U`. The best `w` seen is returned.

        The trace covers the whole product, where the paper misplaces a bracket. The paper gives no
        Omega, and a fixed one can end above rank one, so it grows. The beam is an eigenvector
        because a matrix of rank one has no ordinary Cholesky factor.
        """
        from airfl_lightning.wireless.beamforming.relaxation import Relaxation

        problem = Relaxation(channels)
        spectrum, relaxed_gain = problem.solve()
        best = beam = spectrum.leading_beam(problem.channels)
        best_gain = gain = _gain(problem.channels, beam)
        weight = self.penalty
        for _ in range(self.max_steps):
            if best_gain >= relaxed_gain * (1 - self.tolerance):
                break
            off_beam = np.eye(len(beam)) - np.outer(beam, beam.conj())
            spectrum, lifted_gain = problem.solve(weight / relaxed_gain * off_beam)
            beam = spectrum.leading_beam(problem.channels)
            previous_gain, gain = gain, _gain(problem.channels, beam)
            if gain > best_gain:
                best, best_gain = beam, gain
            # U counts as rank one when its eigenvector alone delivers the gain that U claims.
            if gain < lifted_gain * (1 - self.tolerance):
                weight = min(weight * self.growth, _MAX_PENALTY)
            elif gain <= previous_gain * (1 + self.tolerance):
                break
        return problem.basis @ best


def _gain(channels: Complex, beam: Complex) -> float:
    return float(np.abs(channels.conj() @ beam).min() ** 2)
