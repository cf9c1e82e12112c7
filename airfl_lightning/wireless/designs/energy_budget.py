"""A long-term energy limit for each node, kept by a virtual queue."""

import numpy as np

from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Transceivers


class EnergyBudget(Design):
    """Uniform forcing, in which a node that has overspent sits out its expensive rounds.

    Its queue q grows by the power p that it spends and shrinks by the budget B. It sends if
    q p <= V B^2, which minimises drift plus penalty. So q never passes V B plus the node's power
    limit, and its mean power over T rounds is at most B + q / T.

    It logs the largest q as `longest_queue`. The beam and the level are those for all available
    nodes, so a node's cost does not depend on who else sits out.

    Args:
        budget_w: B, each node's long-term mean power over the uplink's channel uses, in watts.
        tradeoff: V. A larger one lets nodes borrow more, and so wait for better channels.
    """

    def __init__(self, budget_w: float = 0.1, tradeoff: float = 5.0) -> None:
        check_number("budget_w", budget_w, above=0, at_most=1e30)
        check_number("tradeoff", tradeoff, at_least=0)
        self.budget_w = budget_w
        self.tradeoff = tradeoff

    def design(self, problem: DesignProblem) -> Transceivers:
        context, available = problem.context, problem.available
        queue = context.recall("queue")
        everyone = problem.uniform_forcing(available)
        power = np.abs(everyone.transmit) ** 2
        senders = available & (queue * power <= self.tradeoff * self.budget_w**2)
        context.remember("queue", np.maximum(queue + senders * power - self.budget_w, 0))
        context.log("longest_queue", context.state["queue"].max())
        level = problem.levels(everyone.beam)[available].min(initial=np.inf)
        uplink = problem.align(everyone.beam, senders, level, problem.weights * senders)
        return problem.forward(uplink, problem.downlink_beam())
