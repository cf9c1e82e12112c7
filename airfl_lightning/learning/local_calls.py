"""How a round calls a local rule: with the rows of the nodes at work, seeds, and checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.state import attribute_digests
from airfl_lightning.learning.local import SGD, Local, LocalContext
from airfl_lightning.learning.modules import State
from airfl_lightning.learning.recipe import Recipe


@dataclass
class LocalTraining:
    """A rule, and what this rank's nodes hold for it between rounds.

    Attributes:
        node_state: What the rule `keeps`, from the first round on.
        shared: The nodes' copies of the mean of what it `shares`, once they have had any.
    """

    rule: Local = field(default_factory=SGD)
    node_state: State = field(default_factory=dict)
    shared: Tensor | None = None

    def __post_init__(self) -> None:
        rule = self.rule
        if not isinstance(rule, Local):
            raise InputError(f"`local` must be an instance of Local, not {rule!r}.")
        if not isinstance(rule.keeps, tuple | list) or not all(type(n) is str for n in rule.keeps):
            raise InputError(f"{self.label} must give `keeps` as a tuple of names.")
        if rule.shares is not None and rule.shares not in rule.keeps:
            raise InputError(f"{self.label} shares {rule.shares!r}, which is not in its `keeps`.")

    @property
    def label(self) -> str:
        """The rule, as errors name it."""
        return f"`local` {type(self.rule).__name__}"

    @property
    def second(self) -> Tensor | None:
        """The vectors whose mean the nodes need, beside that of their updates."""
        return self.node_state[self.rule.shares] if self.rule.shares else None

    def is_plain(self, recipe: Recipe) -> bool:
        """Whether the update is just the sum of the gradients, which takes no further memory."""
        return type(self.rule) is SGD and not recipe.local_momentum

    def vectors_a_node(self, recipe: Recipe) -> int:
        """The memory that it adds at the peak, in vectors of d."""
        if self.is_plain(recipe):
            return 0
        held = 2 * (len(self.rule.keeps) + bool(self.rule.shares)) + 3 * bool(recipe.local_momentum)
        return held + (7 if recipe.local_epochs else 4)  # Rows are copied once some have finished.


class LocalCalls:
    """One round of a rule. It adds the nodes' steps to `update`."""

    def __init__(
        self,
        local: LocalTraining,
        update: Tensor,
        ids: Sequence[int],
        *,
        seed: int,
        round: int,
        lr: float,
        momentum: float,
    ) -> None:
        self._local, self._update, self._ids = local, update, np.array(ids)
        self._seed, self._round, self._lr, self._momentum = seed, round, lr, momentum
        self._steps, self._step = update.new_zeros(len(update), 1), 0
        self._gradient_sum = torch.zeros_like(update)
        self._velocity = torch.zeros_like(update) if momentum else None
        self._attributes = attribute_digests(self._local.rule)
        for name in set(local.rule.keeps) - local.node_state.keys():
            local.node_state[name] = torch.zeros_like(update)

    @torch.no_grad()
    def step(self, gradients: Tensor, at_work: NDArray[np.bool_]) -> None:
        """Take one step for the nodes that have not finished yet."""
        rows = slice(None) if at_work.all() else np.flatnonzero(at_work).tolist()
        direction = self._call(self._local.rule.direction, gradients[rows].clone(), rows)
        if self._velocity is not None:
            direction = self._velocity[rows] = self._momentum * self._velocity[rows] + direction
        self._update[rows] += direction
        self._gradient_sum[rows] += gradients[rows]
        self._steps[rows] += 1
        self._step += 1

    @torch.no_grad()
    def finish(self) -> None:
        """Leave what the nodes send in `update`."""
        self._step = -1
        self._update.copy_(self._call(self._local.rule.finish, self._update.clone(), slice(None)))
        for name, _ in attribute_digests(self._local.rule).items() - self._attributes.items():
            raise self._fault(
                f"changes its attribute {name!r}, which neither follows a node nor is saved. "
                "Name a vector in `keeps`, and use context.node_state"
            )

    def _call(
        self,
        method: Callable[[Tensor, LocalContext], Tensor],
        given: Tensor,
        rows: slice | list[int],
    ) -> Tensor:
        local, ids, draws = self._local, self._ids[rows], count()
        address = self._round, self._step + 1

        def normal(like: Tensor) -> Tensor:
            draw = next(draws)
            rngs = (generator(self._seed, Stream.LOCAL_NOISE, *address, draw, i) for i in ids)
            return like.new_tensor(np.stack([rng.standard_normal(like.shape[1:]) for rng in rngs]))

        shared = (
            given.new_zeros(()).expand_as(given) if local.shared is None else local.shared[rows]
        )
        known = self._steps[rows], self._gradient_sum[rows], self._update[rows]
        state = {name: local.node_state[name][rows].clone() for name in local.rule.keeps}
        context = LocalContext(self._round, self._lr, ids, *known, state, shared, normal)
        versions = [tensor._version for tensor in (*known, shared)]
        with seeded_globals(self._seed, Stream.LOCAL_NOISE, *address, device=given.device):
            answer = method(given, context)
        if versions != [tensor._version for tensor in (*known, shared)]:
            raise self._fault("writes to its context, where only node_state may be changed")
        for name in state.keys() ^ set(local.rule.keeps):
            raise self._fault(f"adds or removes node_state[{name!r}]: name its vectors in `keeps`")
        found = {f"its node_state[{name!r}]": value for name, value in state.items()}
        for what, value in (found | {f"the result of {method.__name__}": answer}).items():
            if not isinstance(value, Tensor) or value.shape != given.shape:
                raise self._fault(f"must give a tensor of shape {list(given.shape)} as {what}")
        for name, value in state.items():
            local.node_state[name][rows] = value.to(given)
        return answer

    def _fault(self, what: str) -> SimulationError:
        return SimulationError(f"In round {self._round}, {self._local.label} {what}.")
