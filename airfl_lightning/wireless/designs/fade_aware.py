"""A design in which the deepest fade does not set everyone's noise."""

from dataclasses import replace

import numpy as np

from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem, Uplink
from airfl_lightning.wireless.transceivers import Real, Transceivers


class FadeAware(Design):
    """Trades a bias that changes with the fading for much less noise.

    On the uplink, phi is a quantile of the levels that the nodes can reach, not their minimum.
    Weaker nodes send at full power with their phase aligned, and the receiver divides by the
    weights that really arrived. Unless symbols are packed, the server forwards only the real part
    of what it combines, and so spends no power on the noise in the other. On the downlink, each
    node scales its estimate by the inverse of its noise variance; the scales have mean one, so
    the learning rate keeps its meaning.

    Args:
        quantile: Which quantile of the nodes' levels sets phi: 0 is uniform forcing, and 1 has
            every node send at full power.
        variance_floor: Added to each node's noise variance, in units of the gradients' mean
            variance, so that the scales ignore noise that is too weak to matter.
    """

    relay_options = ("variance_floor",)

    def __init__(self, quantile: float = 0.5, variance_floor: float = 3.0) -> None:
        check_number("quantile", quantile, at_least=0, at_most=1)
        check_number("variance_floor", variance_floor, at_least=0)
        self.quantile = quantile
        self.variance_floor = variance_floor

    def design(self, problem: DesignProblem) -> Transceivers:
        uplink, budget = self._uplink(problem), problem.budget
        real_part = problem.real_power is not None
        design = problem.forward(uplink, problem.downlink_beam(), real_part)
        trust = _inverse_with_mean_one(
            budget.server_noise * uplink.scale**2
            + budget.node_noise * np.abs(design.receive) ** 2
            + self.variance_floor * (problem.weights @ problem.deviations**2)
        )
        return replace(design, receive=trust * design.receive, offsets=trust * design.offsets)

    def _uplink(self, problem: DesignProblem) -> Uplink:
        senders = problem.available
        beam = problem.uplink_beam(senders)
        levels = problem.levels(beam)
        reachable = levels[senders & np.isfinite(levels)]
        level = float(np.quantile(reachable, self.quantile)) if len(reachable) else np.inf
        arrived = np.sqrt(np.divide(levels, level, out=np.ones_like(levels), where=levels < level))
        return problem.align(beam, senders, level, problem.weights * senders * arrived)


def _inverse_with_mean_one(variances: Real) -> Real:
    # Next to a node with no noise at all, the others' scales would be zero.
    if not variances.all():
        return np.ones_like(variances)
    return 1 / variances / np.mean(1 / variances)
