"""MSE-optimal uplink power control."""

import numpy as np

from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Real, Transceivers


class PowerControl(Design):
    """Minimises the uplink MSE on the max-min beam, taking the nodes' symbols as independent.

    Weak nodes send at full power and arrive too small; the others invert their channels. This is
    only the static case of Cao, Zhu, Xu and Huang: no power is saved up for a later round.
    """

    def design(self, problem: DesignProblem) -> Transceivers:
        senders = problem.available
        beam = problem.uplink_beam(senders)
        active = senders & (problem.amplitudes > 0)
        level = optimal_level(
            problem.levels(beam)[active], problem.amplitudes[active], problem.budget.server_noise
        )
        uplink = problem.align(beam, senders, level, problem.weights * senders)
        return problem.forward(uplink, problem.downlink_beam())


def optimal_level(levels: Real, amplitudes: Real, noise: float) -> float:
    """The eta that minimises sum_k amplitude_k^2 (1 - min(1, sqrt(level_k / eta)))^2 + noise / eta.

    Between two neighbouring levels the same nodes are at full power, and the error is a quadratic
    in 1 / sqrt(eta); each interval's minimum is a candidate.
    """
    if len(levels) == 0:
        return np.inf
    order = np.argsort(levels)
    levels, powers = levels[order], amplitudes[order] ** 2
    quadratic = noise + np.cumsum(powers * levels)
    linear = np.cumsum(powers * np.sqrt(levels))
    candidates = np.clip((quadratic / linear) ** 2, levels, np.append(levels[1:], np.inf))
    errors = quadratic / candidates - 2 * linear / np.sqrt(candidates) + np.cumsum(powers)
    return float(candidates[np.argmin(errors)])
