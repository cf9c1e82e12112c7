"""An uplink on which a node in a fade makes up its weight in later rounds."""

from dataclasses import replace

import numpy as np

from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Real, Transceivers


class CarryOver(Design):
    """Weak nodes arrive too small, and owe the shortfall: less noise, and no lasting bias.

    Node k aims at the weight t_k = 1 + debt_k, reaches w_k = min(t_k, reach_k s) at the receive
    scale s, and then owes t_k - w_k. The receiver does not renormalise, so a node's weights sum
    to the number of rounds less its debt. It logs `debt` and `debt_forgiven`.

    Args:
        shortfall_cost: How much more a shortfall counts than noise of the same power (mu).
            Towards infinity this is uniform forcing.
        max_debt: The most rounds that a node can owe. Beyond it, its weight is lost for good.
    """

    def __init__(self, shortfall_cost: float = 30.0, max_debt: float = 10.0) -> None:
        check_number("shortfall_cost", shortfall_cost, at_least=1e-6, at_most=1e12)
        check_number("max_debt", max_debt, at_least=0)
        self.shortfall_cost = shortfall_cost
        self.max_debt = max_debt

    def design(self, problem: DesignProblem) -> Transceivers:
        context, senders = problem.context, problem.available
        targets = 1 + context.recall("debt")
        owing = replace(problem, weights=problem.weights * targets)
        beam = owing.uplink_beam(senders)
        reach = np.sqrt(problem.levels(beam))
        # A constant gradient is all side information, and so arrives whole.
        active = senders & (problem.amplitudes > 0)
        noise = problem.budget.server_noise / (1 if problem.real_power is None else 2)
        costs = self.shortfall_cost * problem.amplitudes[active] ** 2
        scale = receive_scale(targets[active], reach[active], costs, noise)

        arrived = targets * senders
        arrived[active] = np.minimum(targets[active], reach[active] * scale)
        debt = np.minimum(targets - arrived, self.max_debt)
        context.remember("debt", debt)
        context.log("debt", debt)
        context.log("debt_forgiven", targets - arrived - debt)

        shares = problem.weights * arrived
        uplink = owing.align(beam, senders, scale**-2 if scale else np.inf, shares)
        uplink = replace(uplink, scale=scale, offset=float(shares @ problem.means))
        return problem.forward(uplink, problem.downlink_beam())


def receive_scale(targets: Real, reach: Real, costs: Real, noise: float) -> float:
    """The least s that minimises sum_k cost_k max(target_k - reach_k s, 0)^2 + noise s^2.

    Those who fall short are the first few by target / reach. Taking any other set for them gives
    a quadratic whose minimum lies further left, so the answer is the largest of these minima.
    """
    order = np.argsort(reach / targets)
    linear = np.cumsum((costs * reach * targets)[order])
    quadratic = np.cumsum((costs * reach**2)[order]) + noise
    return float(np.max(linear[quadratic > 0] / quadratic[quadratic > 0], initial=0))
