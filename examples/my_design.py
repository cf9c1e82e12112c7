"""A transceiver design of your own.

airfl train --design examples/my_design.py:BestHalf --design.fraction 0.75
"""

import numpy as np

from airfl_lightning.wireless import Design, DesignProblem, Transceivers


class BestHalf(Design):
    """Only the nodes with the strongest uplinks send.

    Args:
        fraction: The share of the nodes that send.
    """

    def __init__(self, fraction: float = 0.5) -> None:
        if not 0 < fraction <= 1:
            raise ValueError("fraction must be above 0 and at most 1")
        self.fraction = fraction

    def design(self, problem: DesignProblem) -> Transceivers:
        strength = np.linalg.norm(problem.uplink, axis=1)
        senders = problem.available & (strength >= np.quantile(strength, 1 - self.fraction))
        beam = problem.uplink_beam(senders)
        level = problem.levels(beam)[senders].min(initial=np.inf)
        uplink = problem.align(beam, senders, level, weights=problem.weights * senders)
        return problem.forward(uplink, problem.downlink_beam())
