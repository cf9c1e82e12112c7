"""Each node's gradient on its own data at its own parameters."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import Shards
from airfl_lightning.learning.losses import sample_losses
from airfl_lightning.learning.matrix import split_like
from airfl_lightning.learning.plan import ExecutionPlan
from airfl_lightning.learning.replicas import Replicas, State, select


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
    """The gradients `[nodes, ...]` by name, and each node's loss before its first step.

    With several steps a node descends by plain SGD from its replica, which is left as it was,
    and the result is the sum of the steps' gradients: the change of the model, over -lr.
    A parameter that no node's loss depends on has no entry.
    """
    replicas.train()
    all_weights, all_statistics = replicas.weights, replicas.statistics
    stacked = list(all_weights.values())
    matrix = stacked[0].new_zeros(replicas.count, sum(weight[0].numel() for weight in stacked))
    sums = dict(zip(all_weights, split_like(matrix, stacked), strict=True))
    used = set()
    losses = matrix.new_zeros(replicas.count)
    for step in range(local_steps):
        for rows, inputs, targets in _groups(replicas, shards, plan, round, step):
            weights = select(all_weights, rows)
            for name in sums if step else ():
                weights[name] = weights[name].add(sums[name][rows], alpha=-lr)
            leaves = [weight.requires_grad_() for weight in weights.values()]
            layer_seed = integer_seed(seed, Stream.LAYERS, round, step, shards.nodes[rows.start])
            with torch.enable_grad(), seeded_torch(layer_seed, inputs.device):
                statistics = select(all_statistics, rows)
                outputs = replicas(weights, statistics, inputs, False, plan.execution)
                node_losses = sample_losses(outputs, targets).mean(dim=1)
                # The sum leaves each node its own gradient; a mean would scale them all down.
                gradients = torch.autograd.grad(node_losses.sum(), leaves, allow_unused=True)
            for name, gradient in zip(weights, gradients, strict=True):
                if gradient is not None:
                    used.add(name)
                    sums[name][rows].add_(gradient)
            if step == 0:
                losses[rows] = node_losses.detach()
    return {name: total for name, total in sums.items() if name in used}, losses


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
