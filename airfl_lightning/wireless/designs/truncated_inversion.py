"""Truncated channel inversion."""

import numpy as np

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
        small_scale = np.mean(np.abs(problem.uplink) ** 2, axis=1) / problem.uplink_path_gain
        senders = problem.available & (small_scale >= self.threshold)
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())
