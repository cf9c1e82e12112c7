"""Scheduling by gradient norm.

airfl train --design examples/largest_gradients.py:LargestGradients --design.count 8
"""

import numpy as np

from airfl_lightning.wireless import Design, DesignProblem, Transceivers


class LargestGradients(Design):
    """Only the nodes with the largest gradients send.

    Args:
        count: How many nodes send in a round.
    """

    def __init__(self, count: int = 10) -> None:
        if count < 1:
            raise ValueError("count must be at least 1")
        self.count = count

    def design(self, problem: DesignProblem) -> Transceivers:
        norms = np.hypot(problem.means, problem.deviations) * np.sqrt(problem.context.size)
        ranks = np.argsort(np.argsort(-norms * problem.available, kind="stable"))
        senders = problem.available & (ranks < self.count)
        problem.context.log("gradient_norm", norms)
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())
