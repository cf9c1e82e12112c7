"""Truncated channel inversion."""

import numpy as np

from airfl_lightning.core.arrays import Complex, Mask, Real
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Transceivers


class TruncatedInversion(Design):
    """Nodes in a deep fade stay silent; the rest invert their channels.

    Args:
        threshold: The small-scale gain, averaged over the antennas, that a node needs to send.
            Its mean is 1.
    """

    def __init__(self, threshold: float = 0.2) -> None:
        check_number("threshold", threshold, at_least=0)
        self.threshold = threshold

    def design(self, problem: DesignProblem) -> Transceivers:
        strong = self.is_strong(problem.uplink, problem.uplink_path_gain, problem.mean_gain)
        uplink = problem.uniform_forcing(problem.available & strong)
        return problem.forward(uplink, problem.downlink_beam())

    def is_strong(self, uplink: Complex, path_gain: Real, estimate_gain: Real) -> Mask:
        """Which estimates `[K, N]` reach the threshold. Shrinking them silences no node."""
        return (
            np.mean(np.abs(uplink) ** 2, axis=1) / np.minimum(path_gain, estimate_gain)
            >= self.threshold
        )
