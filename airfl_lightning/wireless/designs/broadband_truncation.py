"""Truncated inversion under a limit on average power."""

from dataclasses import replace

import numpy as np

from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Transceivers


class BroadbandTruncation(Design):
    """Nodes invert the subcarriers that have not faded, and keep their power limit on average.

    After Zhu, Wang and Huang (arXiv 1812.11494). Inverting Rayleigh gains above g costs `E1(g)` on
    average, so the weakest node arrives with `P path_gain / E1(g)`, however this round has faded.

    That paper has one antenna and fresh Rayleigh fading in each round. Anywhere else that level
    could break the limit, so we lower it when a node would spend more than it has saved. We cut on
    the gain behind the max-min beam, and the server divides by the weights that arrive.

    One round may pass the limit by up to 1 / (g E1(g)). More antennas do not raise the level, but
    fewer nodes are cut.

    Args:
        threshold: The small-scale gain g that a node needs to send on a subcarrier. Rayleigh
            fading has a mean of 1, and loses a share of 1 - exp(-g).
        assume_rayleigh: Never lower the level. It is for a file or your own model that you know
            to have the paper's fading; Rayleigh and Multipath say so themselves.
    """

    def __init__(self, threshold: float = 0.1, assume_rayleigh: bool = False) -> None:
        from scipy.special import exp1

        check_number("threshold", threshold, at_least=1e-6, at_most=20)
        self.threshold, self.assume_rayleigh = threshold, assume_rayleigh
        self._mean_cost = float(exp1(threshold))

    @property
    def peak_to_average(self) -> float:
        return 1 / (self.threshold * self._mean_cost)

    def design(self, problem: DesignProblem) -> Transceivers:
        beam, power = problem.uplink_beam(problem.available), problem.budget.node_power
        mean_gain = problem.mean_gain
        gains = np.abs(problem.uplink @ beam.conj()) ** 2 / mean_gain
        senders = problem.available & (gains >= self.threshold)
        with np.errstate(divide="ignore"):  # A constant gradient needs no power.
            levels = power * mean_gain / (self._mean_cost * problem.amplitudes**2)
        level = float(levels[problem.available].min(initial=np.inf))

        saved = problem.context.recall("saved_rounds") + 1
        if not (self.assume_rayleigh or (problem.rayleigh and len(beam) == 1)):
            level = float((saved * problem.levels(beam))[senders].min(initial=level))
        peak = replace(
            problem, budget=replace(problem.budget, node_power=self.peak_to_average * power)
        )
        uplink = peak.align(beam, senders, level, problem.weights * senders)
        problem.context.remember("saved_rounds", saved - np.abs(uplink.transmit) ** 2 / power)
        return problem.forward(uplink, problem.downlink_beam())
