"""Each node's gradient on its own data at its own parameters."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.data import NodeBatch, Shards
from airfl_lightning.data.parts import Inputs, each
from airfl_lightning.learning.local_calls import LocalCalls, LocalTraining
from airfl_lightning.learning.matrix import split_like, zeros_for
from airfl_lightning.learning.modules import State
from airfl_lightning.learning.penalties import Penalty
from airfl_lightning.learning.plan import ExecutionPlan
from airfl_lightning.learning.recipe import Recipe
from airfl_lightning.learning.replicas import Replicas, select
from airfl_lightning.learning.tasks import Task, called


def take_local_steps(
    replicas: Replicas,
    shards: Shards,
    plan: ExecutionPlan,
    task: Task,
    *,
    seed: int,
    round: int,
    recipe: Recipe = Recipe(),  # noqa: B008 (it is frozen)
    penalties: Sequence[Penalty] = (),
    local: LocalTraining | None = None,
) -> tuple[State, Tensor]:
    """Each node's gradient of its loss plus the penalties, and its loss before the first step.

    With several steps a node descends from its replica, which is left as it was, and the result
    is the sum of the steps' directions: the change of the model, over -lr.
    The gradients are views of one `[nodes, d]` matrix, for the parameters that some node uses.
    """
    replicas.train()
    all_weights, all_statistics = replicas.weights, replicas.statistics
    stacked = list(all_weights.values())
    lr, epochs, local = recipe.lr_at(round), recipe.local_epochs, local or LocalTraining()
    steps = shards.steps(epochs) if epochs else np.full(replicas.count, recipe.local_steps)
    matrix = latest = zeros_for(stacked)
    calls = None
    if not local.is_plain(recipe):
        latest, momentum = zeros_for(stacked), recipe.local_momentum
        calls = LocalCalls(
            local, matrix, shards.ids, seed=seed, round=round, lr=lr, momentum=momentum
        )
    sums, gradients = (
        dict(zip(all_weights, split_like(whole, stacked), strict=True))
        for whole in (matrix, latest)
    )
    used: set[str] = set()
    losses = matrix.new_zeros(replicas.count)
    for step in range(steps.max()):
        batches = shards.batches(round, step, epochs)
        for rows, inputs, targets in _groups(replicas, batches, shards.nodes.start, plan):
            start = before = select(all_weights, rows)
            if step:
                before = {n: w.add(sums[n][rows], alpha=-lr).to(w.dtype) for n, w in start.items()}
            weights = {n: w.requires_grad_() for n, w in plan.weights_handed_over(before).items()}
            statistics = select(all_statistics, rows)
            layer_seed = integer_seed(seed, Stream.LAYERS, round, step, shards.nodes[rows.start])
            with torch.enable_grad(), plan.seeded(layer_seed, matrix.device):
                with plan.running(replicas, weights, statistics, inputs, targets) as outputs:
                    node_losses = task.losses(outputs, targets)
                    # The sum leaves each node its own gradient; a mean would scale them all down.
                    node_losses.sum().backward()
                del outputs  # Before the next group's are made.
                used.update(name for name, weight in weights.items() if weight.grad is not None)
                for penalty in penalties:
                    add_penalty_gradients(penalty, weights, start)
                _run_hooks(replicas.gradient_hooks, weights)
            for name, weight in weights.items():
                if weight.grad is not None:
                    gradients[name][rows].add_(weight.grad)
                    if recipe.weight_decay:
                        gradients[name][rows].add_(weight.detach(), alpha=recipe.weight_decay)
                if lr and plan.execution == "loop":  # What forward wrote is part of the change.
                    sums[name][rows].add_((before[name] - weight.detach()).to(matrix).div_(lr))
            if step == 0:
                losses[rows] = node_losses.detach()
        if calls:
            calls.step(latest, step < steps)
            latest.zero_()
    if calls:
        calls.finish()
    if penalties or calls:
        used.update([name for name in sums if name not in used and sums[name].any()])
    return {name: sums[name] for name in sums if name in used}, losses


def add_penalty_gradients(penalty: Penalty, weights: State, start: State) -> None:
    """Add to the `.grad` of stacked `weights`, calling the penalty for one node at a time."""

    def by_node(state: State) -> list[State]:
        rows = zip(*(tensor.unbind() for tensor in state.values()), strict=True)
        return [dict(zip(state, row, strict=True)) for row in rows]

    pairs = zip(by_node(weights), by_node(start), strict=True)
    total = torch.stack([called("penalty", penalty, *pair) for pair in pairs]).sum()
    if not total.requires_grad:
        raise InputError("`penalty` does not depend on the weights, so it would have no effect.")
    total.backward()


def clip_per_node_(gradients: State, max_norm: float) -> None:
    """Scale each node's whole gradient down to a Euclidean norm of at most `max_norm`."""
    rows = [gradient.view(len(gradient), -1) for gradient in gradients.values()]
    norms = torch.stack([torch.linalg.vector_norm(part, dim=1) for part in rows]).norm(dim=0)
    # An infinite norm must stay visible, not be scaled to zero.
    factors = torch.where(norms.isfinite(), (max_norm / norms).clamp(max=1), torch.nan)
    for part in rows:
        part.mul_(factors[:, None])


@torch.no_grad()
def _run_hooks(hooks: dict[str, list[Callable[[Tensor], Tensor | None]]], weights: State) -> None:
    """Give each node's gradient to the hooks on the original's parameters."""
    for name, own_hooks in hooks.items():
        gradients = weights[name].grad
        for gradient in () if gradients is None else gradients:
            for hook in own_hooks:
                if (changed := hook(gradient)) is not None:
                    gradient.copy_(changed)


def _groups(
    replicas: Replicas, batches: Iterable[NodeBatch], first_node: int, plan: ExecutionPlan
) -> Iterator[tuple[slice, Inputs, Tensor]]:
    for batch in batches:
        size = plan.group_size(replicas, batch.targets.shape[1])
        # Groups of even size keep all threads busy to the end.
        size = math.ceil(len(batch.nodes) / math.ceil(len(batch.nodes) / size))
        offset = batch.nodes.start - first_node
        for first in range(0, len(batch.nodes), size):
            members = slice(first, min(first + size, len(batch.nodes)))
            rows = slice(offset + members.start, offset + members.stop)
            yield rows, each(itemgetter(members), batch.inputs), batch.targets[members]
