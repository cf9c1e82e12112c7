"""Device selection under an uplink MSE target."""

import numpy as np

from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem, Mask
from airfl_lightning.wireless.transceivers import Transceivers


class DeviceSelection(Design):
    """As many nodes as the uplink MSE target allows send with uniform forcing.

    Nodes are dropped one at a time: of those that limit the beam, the one whose absence helps
    most. That finds the largest set with one antenna and equal weights, and is a heuristic
    otherwise. If no set on the way meets the target, nobody sends.

    Args:
        target_mse: The highest uplink MSE per entry of the senders' weighted mean.
    """

    def __init__(self, target_mse: float = 0.01) -> None:
        check_number("target_mse", target_mse, above=0)
        self.target_mse = target_mse

    def design(self, problem: DesignProblem) -> Transceivers:
        senders = problem.available
        uplink = problem.uniform_forcing(senders)
        while problem.budget.server_noise * uplink.scale**2 > self.target_mse:
            levels = np.where(senders, problem.levels(uplink.beam), np.inf)
            # A beam in N complex dimensions is pinned by at most 2N - 1 nodes.
            limiting = np.argsort(levels, kind="stable")[: 2 * len(uplink.beam) - 1]
            trials = [_without(senders, node) for node in limiting if np.isfinite(levels[node])]
            senders = min(trials, key=lambda trial: problem.uniform_forcing(trial).scale)
            uplink = problem.uniform_forcing(senders)
        return problem.forward(uplink, problem.downlink_beam())


def _without(senders: Mask, node: int) -> Mask:
    remaining = senders.copy()
    remaining[node] = False
    return remaining
