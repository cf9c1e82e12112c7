"""How the nodes learn: optimizer, learning-rate schedule, local steps and clipping."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import torch

from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's: one plain gradient step a round.

    Args:
        lr: The learning rate in round 1.
        optimizer: What each node applies to the gradient that it receives.
        momentum: Momentum of sgd.
        schedule: Every schedule_rounds rounds, step divides the rate by 10; cosine reaches zero
            after schedule_rounds; inverse is lr / (1 + completed rounds / schedule_rounds).
        schedule_rounds: The schedule's time scale. It is apart from `rounds`, so that extending
            a run leaves its past as it was.
        local_steps: SGD steps that each node takes before it sends (federated averaging).
        clip_norm: Limit on the norm of each node's gradient before it is sent.
        execution: How replicas run: batched is vmap with fast linear layers, and auto takes the
            first of batched, vmap and loop that works.
    """

    lr: float = 0.01
    optimizer: Literal["sgd", "adam"] = "sgd"
    momentum: float = 0.0
    schedule: Literal["constant", "step", "cosine", "inverse"] = "constant"
    schedule_rounds: int | None = None
    local_steps: int = 1
    clip_norm: float | None = None
    execution: Literal["auto", "batched", "vmap", "loop"] = "auto"

    def __post_init__(self) -> None:
        check_number("lr", self.lr, above=0, at_most=1e30)  # Single precision.
        check_choice("optimizer", self.optimizer, ("sgd", "adam"))
        check_number("momentum", self.momentum, at_least=0, below=1)
        check_choice("schedule", self.schedule, ("constant", "step", "cosine", "inverse"))
        check_count("local_steps", self.local_steps)
        check_choice("execution", self.execution, ("auto", "batched", "vmap", "loop"))
        if self.clip_norm is not None:
            check_number("clip_norm", self.clip_norm, above=0)
        if self.momentum and self.optimizer != "sgd":
            raise InputError("`momentum` applies to `optimizer` sgd only.")
        if (self.schedule == "constant") != (self.schedule_rounds is None):
            raise InputError(
                "`schedule` step, cosine or inverse and `schedule_rounds` must be given together."
            )
        if self.schedule_rounds is not None:
            check_count("schedule_rounds", self.schedule_rounds)

    def lr_at(self, round: int) -> float:
        """The learning rate of a round, counted from 1."""
        if self.schedule_rounds is None:
            return self.lr
        progress = (round - 1) / self.schedule_rounds
        if self.schedule == "step":
            return self.lr * 0.1 ** math.floor(progress)
        if self.schedule == "cosine":
            return self.lr * (1 + math.cos(math.pi * min(progress, 1))) / 2
        return self.lr / (1 + progress)

    def make_optimizer(self, parameters: Iterable[torch.Tensor]) -> torch.optim.Optimizer:
        """Both optimizers work entry by entry, so stacked replicas stay independent."""
        if self.optimizer == "adam":
            return torch.optim.Adam(parameters, lr=self.lr)
        return torch.optim.SGD(parameters, lr=self.lr, momentum=self.momentum)
