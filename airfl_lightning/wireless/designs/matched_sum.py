"""Nodes that know no channel, and a server that knows only the channels' sum."""

from typing import Literal

import numpy as np

from airfl_lightning.core.arrays import Complex, Mask, Real
from airfl_lightning.core.errors import check_choice
from airfl_lightning.wireless.designs.problem import Design, DesignProblem, Uplink
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.transceivers import Transceivers


class MatchedSum(Design):
    """Nodes send their weighted gradients at one common gain; the server matches s = sum_k h_k.

    Many antennas average the fading out, but not the path loss: near nodes count for more.

    On unit Rayleigh channels, the MSE is (sum_k |x_k - mean|^2 + sigma^2) / ((N - 1) K) with
    measured, which so needs two antennas, and (sum_k |x_k|^2 + sigma^2) / (N K) with rayleigh.

    Args:
        normalise: What s^H y is divided by. With measured, |s|^2, so that the nodes' shares sum
            to one on any channel. With rayleigh, its mean on Rayleigh channels, as published; a
            line of sight that the nodes share then lengthens the step up to K times.
        invert_path_loss: Nodes know their mean path gain, and near ones lower their power by it.
    """

    common_gain = True

    def __init__(
        self,
        normalise: Literal["measured", "rayleigh"] = "measured",
        invert_path_loss: bool = False,
    ) -> None:
        check_choice("normalise", normalise, ("measured", "rayleigh"))
        self.normalise = normalise
        self.invert_path_loss = invert_path_loss

    def known_uplink(self, link: Link) -> Complex:
        """The same row for every node, which is all that their summed pilot tells."""
        pilots = self._pilots(link.available, link.uplink_path_gain)
        return np.tile(link.summed_estimate(pilots) / (pilots.sum() or 1), (len(pilots), 1))

    def _pilots(self, senders: Mask, path_gain: Real) -> Real:
        return senders / (np.sqrt(path_gain) if self.invert_path_loss else 1.0)

    def design(self, problem: DesignProblem) -> Transceivers:
        senders, path_gain = problem.available, problem.uplink_path_gain
        pilots = self._pilots(senders, path_gain)
        shares = problem.weights * senders / (problem.weights @ senders or 1)
        wanted = pilots * senders.sum() * shares * problem.deviations
        excess = (wanted / np.sqrt(problem.budget.node_power)).max()
        summed = pilots @ problem.uplink
        norm, offset = float(np.linalg.norm(summed)), float(shares @ problem.means)
        if not (excess and norm):
            silent = Uplink(np.zeros_like(summed), np.zeros(len(senders), complex), 0.0, offset)
            return problem.forward(silent, problem.downlink_beam())
        divisor = norm**2 if self.normalise == "measured" else len(summed) * pilots**2 @ path_gain
        uplink = Uplink(summed / norm, wanted / excess + 0j, excess * norm / divisor, offset)
        return problem.forward(uplink, problem.downlink_beam())
