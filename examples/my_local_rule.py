"""A local rule with state: python train.py --local examples/my_local_rule.py:Smooth"""

from torch import Tensor

from airfl_lightning.learning import Local, LocalContext


class Smooth(Local):
    """Each node follows a running mean of its gradients, which lasts from round to round.

    Args:
        memory: The share of the mean that a step keeps.
    """

    keeps = ("mean",)

    def __init__(self, memory: float = 0.5) -> None:
        self.memory = memory

    def direction(self, gradients: Tensor, context: LocalContext) -> Tensor:
        return context.node_state["mean"].lerp_(gradients, 1 - self.memory)
