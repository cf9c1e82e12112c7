"""Local rules: how a node turns its gradients into steps, and what it keeps between rounds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class LocalContext:
    """What the nodes of one call know. Every tensor has a row for each of them.

    Attributes:
        round: The round, from 1.
        lr: This round's learning rate.
        ids: Who the nodes are.
        steps: How many steps each has taken in this round, `[nodes, 1]`.
        gradient_sum: The sum of those steps' gradients.
        update: The sum of the steps themselves: the weights have moved by `-lr * update`.
        node_state: The vectors that the rule `keeps`. Only these may be changed.
        shared: Each node's copy of the mean of the vector that the rule `shares`, else zeros.
        normal: Gives standard normal noise like a tensor, each node its own.
    """

    round: int
    lr: float
    ids: NDArray[np.int64]
    steps: Tensor
    gradient_sum: Tensor
    update: Tensor
    node_state: dict[str, Tensor]
    shared: Tensor
    normal: Callable[[Tensor], Tensor]


class Local(ABC):
    """A rule for the nodes' steps. Its tensors are `[nodes, d]`, and rows must not be mixed."""

    #: Names of vectors that each node keeps in `context.node_state`. They start at zero.
    keeps: ClassVar[tuple[str, ...]] = ()
    #: One of them, whose weighted mean over all nodes comes back as `context.shared`. It takes
    #: a second trip over the scheme's links in every round.
    shares: ClassVar[str | None] = None

    @abstractmethod
    def direction(self, gradients: Tensor, context: LocalContext) -> Tensor:
        """What the nodes descend along in one step."""

    def finish(self, update: Tensor, context: LocalContext) -> Tensor:
        """What the nodes send after their last step."""
        return update


class SGD(Local):
    """Each step follows the node's own gradient."""

    def direction(self, gradients: Tensor, context: LocalContext) -> Tensor:
        return gradients


class Scaffold(Local):
    """Each step is corrected by how the node's gradient differs from all nodes' mean.

    This is SCAFFOLD (arXiv 1910.06378) with its option II: a node's control is the mean of the
    gradients of its latest round. The paper's nodes send the control's change. Ours send the
    control itself, so that a round's error does not stay in the mean. Only a cohort must send
    changes, since the server never learns one node's control.
    """

    keeps = ("control",)
    shares = "control"

    def direction(self, gradients: Tensor, context: LocalContext) -> Tensor:
        return gradients.sub_(context.node_state["control"]).add_(context.shared)

    def finish(self, update: Tensor, context: LocalContext) -> Tensor:
        context.node_state["control"] = context.gradient_sum / context.steps
        return update


LOCALS: dict[str, type[Local]] = {"sgd": SGD, "scaffold": Scaffold}
