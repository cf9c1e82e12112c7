"""Each node's gradient on its own data at its own parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import Shards
from airfl_lightning.learning.matrix import split_like
from airfl_lightning.learning.penalties import Penalty
from airfl_lightning.learning.plan import ExecutionPlan
from airfl_lightning.learning.replicas import Replicas, State, select
from airfl_lightning.learning.tasks import Task, called


class Gradients(NamedTuple):
    """The nodes' gradients of one round.

    Attributes:
        matrix: `[nodes, d]`, with the columns of all trainable parameters in order.
        parts: Views of it by name, for the parameters that some node's objective depends on.
        losses: Each node's loss before its first step, without penalties.
    """

    matrix: Tensor
    parts: State
    losses: Tensor


def take_local_steps(
    replicas: Replicas,
    shards: Shards,
    plan: ExecutionPlan,
    *,
    seed: int,
    round: int,
    local_steps: int = 1,
    lr: float = 0.0,
    task: Task | None = None,
    penalties: Sequence[Penalty] = (),
) -> Gradients:
    """Each node's gradient of its loss plus the penalties.

    With several steps a node descends by plain SGD from its replica, which is left as it was,
    and the result is the sum of the steps' gradients: the change of the model, over -lr.
    """
    task = task or Task.usual_for(shards.targets)
    replicas.train()
    all_weights, all_statistics = replicas.weights, replicas.statistics
    stacked = list(all_weights.values())
    matrix = stacked[0].new_zeros(replicas.count, sum(weight[0].numel() for weight in stacked))
    sums = dict(zip(all_weights, split_like(matrix, stacked), strict=True))
    used: set[str] = set()
    losses = matrix.new_zeros(replicas.count)
    for step in range(local_steps):
        for rows, inputs, targets in _groups(replicas, shards, plan, round, step):
            weights, statistics = select(all_weights, rows), select(all_statistics, rows)
            for name in sums if step else ():
                weights[name] = weights[name].add(sums[name][rows], alpha=-lr)
            before, weights = weights, plan.weights_handed_over(weights)
            for weight in weights.values():
                weight.requires_grad_()
            inputs = plan.handed_over(inputs)
            layer_seed = integer_seed(seed, Stream.LAYERS, round, step, shards.nodes[rows.start])
            with torch.enable_grad(), seeded_torch(layer_seed, inputs.device):
                with replicas.running(
                    weights, statistics, inputs, False, plan.execution
                ) as outputs:
                    node_losses = task.node_losses(outputs, targets)
                    # The sum leaves each node its own gradient; a mean would scale them all down.
                    node_losses.sum().backward()
                used.update(name for name, weight in weights.items() if weight.grad is not None)
                for penalty in penalties:
                    add_penalty_gradients(penalty, weights, select(all_weights, rows))
            for name, weight in weights.items():
                if weight.grad is not None:
                    sums[name][rows].add_(weight.grad)
                if lr and weight is not before[name]:  # What forward wrote is part of the change.
                    sums[name][rows].add_((before[name] - weight.detach()).div_(lr))
            if step == 0:
                losses[rows] = node_losses.detach()
    if penalties:
        used.update([name for name in sums if name not in used and sums[name].any()])
    return Gradients(matrix, {name: sums[name] for name in sums if name in used}, losses)


def local_gradients(
    replicas: Replicas,
    shards: Shards,
    plan: ExecutionPlan,
    *,
    seed: int,
    round: int,
    local_steps: int = 1,
    lr: float = 0.0,
) -> tuple[State, Tensor]:
    """The `parts` and `losses` of `take_local_steps`, for the usual loss."""
    return take_local_steps(
        replicas, shards, plan, seed=seed, round=round, local_steps=local_steps, lr=lr
    )[1:]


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


def _groups(
    replicas: Replicas, shards: Shards, plan: ExecutionPlan, round: int, step: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    for batch in shards.batches(round, step):
        size = plan.group_size(replicas, batch.inputs.shape[1])
        # Groups of even size keep all threads busy to the end.
        size = math.ceil(len(batch.nodes) / math.ceil(len(batch.nodes) / size))
        start = batch.nodes.start - shards.nodes.start
        for inputs, targets in zip(
            batch.inputs.split(size), batch.targets.split(size), strict=True
        ):
            yield slice(start, start + len(inputs)), inputs, targets
            start += len(inputs)
