"""How the nodes learn: objective, optimizer, learning-rate schedule, local steps and clipping."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.core.imports import import_object
from airfl_lightning.learning.penalties import Penalty, Proximal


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
        execution: How replicas run: batched is vmap with fast linear layers, grouped adds fast
            convolutions, and auto takes the first of grouped, batched, vmap and loop that works.
        loss: Your own loss(outputs, targets), as module.Name or file.py:Name. By default the
            task's usual one.
        loss_args: Keyword arguments for that class or function.
        proximal: FedProx's mu, which pulls local steps back to the round's start.
        penalty: Your own penalty(weights, start), which each node adds to its loss.
        penalty_args: Keyword arguments for that class or function.
        local_epochs: In place of local_steps: passes that each node makes over its shuffled data.
        weight_decay: This multiple of the weights is added to every local gradient.
        local_momentum: Momentum of the local steps. It starts from zero in each round.
    """

    lr: float = 0.01
    optimizer: Literal["sgd", "adam"] = "sgd"
    momentum: float = 0.0
    schedule: Literal["constant", "step", "cosine", "inverse"] = "constant"
    schedule_rounds: int | None = None
    local_steps: int = 1
    clip_norm: float | None = None
    execution: Literal["auto", "grouped", "batched", "vmap", "loop"] = "auto"
    loss: str | Callable[..., torch.Tensor] | None = None
    loss_args: dict[str, Any] | None = None
    proximal: float = 0.0
    penalty: str | Penalty | None = None
    penalty_args: dict[str, Any] | None = None
    local_epochs: int | None = None
    weight_decay: float = 0.0
    local_momentum: float = 0.0

    def __post_init__(self) -> None:
        check_number("lr", self.lr, above=0, at_most=1e30)  # Single precision.
        check_choice("optimizer", self.optimizer, ("sgd", "adam"))
        check_number("momentum", self.momentum, at_least=0, below=1)
        check_choice("schedule", self.schedule, ("constant", "step", "cosine", "inverse"))
        check_count("local_steps", self.local_steps)
        limits.LOCAL_STEPS.check("local_steps", self.local_steps)
        check_choice("execution", self.execution, ("auto", "grouped", "batched", "vmap", "loop"))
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
        check_number("proximal", self.proximal, at_least=0)
        check_number("weight_decay", self.weight_decay, at_least=0, at_most=1e30)
        check_number("local_momentum", self.local_momentum, at_least=0, below=1)
        if self.local_epochs is None:
            self.check_steps(self.local_steps)
        elif self.local_steps != 1:
            raise InputError("`local_epochs` and `local_steps` both set the steps: give only one.")
        else:
            check_count("local_epochs", self.local_epochs)
            limits.LOCAL_STEPS.check("local_epochs", self.local_epochs)
        for name in ("loss", "penalty"):
            if getattr(self, f"{name}_args") and getattr(self, name) is None:
                raise InputError(f"`{name}_args` would have no effect without `{name}`.")

    def check_steps(self, most: int) -> None:
        """Refuse what acts only from a round's second step on, if no node takes one."""
        for name in ("proximal", "local_momentum"):
            if getattr(self, name) and most == 1:
                raise InputError(
                    f"`{name}` would have no effect: it adds nothing to a round's first step. "
                    f"Set `local_{'epochs' if self.local_epochs else 'steps'}` to 2 or more."
                )

    @property
    def is_plain_sgd(self) -> bool:
        """Whether a node moves by just -lr times the gradient that it receives."""
        return self.optimizer == "sgd" and not self.momentum

    def make_loss(self) -> Callable[..., torch.Tensor] | None:
        """The user's own loss, if there is one."""
        return None if self.loss is None else _function("loss", self.loss, self.loss_args)

    def make_penalties(self) -> list[Penalty]:
        """The terms that each node adds to its loss."""
        penalties: list[Penalty] = [Proximal(self.proximal)] if self.proximal else []
        if self.penalty is not None:
            penalties.append(_function("penalty", self.penalty, self.penalty_args))
        return penalties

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


def _as_torch_wants(name: str, value: Any) -> Any:
    """Torch's losses take their weights as tensors, which no flag or config file can hold."""
    if name not in ("weight", "pos_weight") or value is None or isinstance(value, torch.Tensor):
        return value
    try:
        return torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"`loss_args`: {name} must hold numbers, not {value!r}.") from None


def _function(
    argument: str, given: object, keywords: dict[str, Any] | None
) -> Callable[..., torch.Tensor]:
    found: Any = import_object(f"`{argument}`", given) if isinstance(given, str) else given
    if keywords and str(getattr(found, "__module__", "")).startswith("torch.nn"):
        keywords = {name: _as_torch_wants(name, value) for name, value in keywords.items()}
    if isinstance(found, type):
        try:
            found, keywords = found(**(keywords or {})), None
        except Exception as error:  # The user's class can fail in any way.
            raise InputError(f"`{argument}` {given}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise InputError(f"`{argument}` must be a function or a callable class, not {given!r}.")
    if isinstance(found, torch.nn.Module):
        if any(parameter.requires_grad for parameter in found.parameters()):
            raise InputError(f"`{argument}` has parameters, but only the network's are trained.")
        found = copy.deepcopy(found)  # It is moved to the run's device and precision.
    function: Callable[..., torch.Tensor] = partial(found, **keywords) if keywords else found
    return function
