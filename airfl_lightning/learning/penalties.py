"""Terms that a node adds to its loss: functions of its weights, and of those it started from."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from airfl_lightning.learning.modules import State

#: `penalty(weights, start)`: one node's trainable parameters by name, now and as the round began.
Penalty = Callable[[State, State], Tensor]


@dataclass(frozen=True)
class Proximal:
    """FedProx's term, `mu / 2 * ||w - w_start||^2`, which keeps local steps near the replica.

    >>> Proximal(0.1)({"w": torch.tensor([3.0, 5.0])}, {"w": torch.tensor([0.0, 1.0])})
    tensor(1.2500)
    """

    mu: float

    def __call__(self, weights: State, start: State) -> Tensor:
        squares = [(weights[name] - start[name]).square().sum() for name in weights]
        return self.mu / 2 * torch.stack(squares).sum()
