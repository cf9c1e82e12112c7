"""Testing every replica on the whole test set, and measuring how far they have drifted apart."""

from collections.abc import Iterator

import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.learning.plan import ExecutionPlan, workspace_bytes
from airfl_lightning.learning.replicas import Replicas, select
from airfl_lightning.learning.tasks import Task

# Fewer samples in a call than this, and Python's overhead outweighs the arithmetic.
_MIN_SAMPLES = 256
_MAX_GROUP = 32


@torch.no_grad()
def evaluate(
    replicas: Replicas,
    inputs: Tensor,
    targets: Tensor,
    plan: ExecutionPlan,
    seed: int,
    task: Task | None = None,
) -> dict[str, Tensor]:
    """Each replica's mean `loss`, and its task's metrics."""
    task = (task or Task.usual_for(targets)).in_testing()
    replicas.eval()
    group = min(plan.group_size(replicas, _MIN_SAMPLES), _MAX_GROUP, replicas.count)
    samples = workspace_bytes(replicas) // (group * plan.bytes_per_sample)
    samples = max(_MIN_SAMPLES, min(samples, plan.samples_to_copy(replicas)))
    all_weights, all_statistics = replicas.weights, replicas.statistics
    results = []
    for start in range(0, replicas.count, group):
        rows = slice(start, start + group)
        weights = select(all_weights, rows)
        # Copies, so that how often a run is tested cannot change its training.
        statistics = {name: t.clone() for name, t in select(all_statistics, rows).items()}
        with seeded_torch(integer_seed(seed, Stream.LAYERS), inputs.device):
            chunks = (
                replicas(weights, statistics, plan.handed_over(part), True, plan.execution)
                for part in inputs.split(samples)
            )
            results.append(_score(task, chunks, targets))
    return {name: torch.cat([result[name] for result in results]) for name in results[0]}


def _score(task: Task, chunks: Iterator[Tensor], targets: Tensor) -> dict[str, Tensor]:
    if task.own_loss is not None:  # It need not be a mean over samples, so it gets them all.
        outputs = torch.cat(list(chunks), dim=1)
        loss = task.node_losses(outputs, targets.expand(len(outputs), *targets.shape)).double()
        return {"loss": loss} | task.metrics(task.predictions(outputs), targets, outputs.shape[2])
    sums, predictions, done = [], [], 0
    for outputs in chunks:
        outputs = outputs.mT.contiguous().mT  # Reductions over classes vectorise this way.
        group, count, width = outputs.shape
        wanted = targets[done : done + count]
        sums.append(task.sample_losses(outputs, wanted.expand(group, *wanted.shape)).sum(dim=1))
        predictions.append(task.predictions(outputs))
        done += count
        del outputs  # Before the next chunk's are made.
    loss = torch.stack(sums).double().cumsum(dim=0)[-1] / len(targets)
    return {"loss": loss} | task.metrics(torch.cat(predictions, dim=1), targets, width)


@torch.no_grad()
def drift(replicas: Replicas, shard: NodeShard) -> Tensor:
    """Each replica's mean squared distance per entry from the mean of all K."""
    matrices = [weight.view(replicas.count, -1) for weight in replicas.stacked]
    total = torch.zeros(replicas.count, dtype=torch.float64, device=matrices[0].device)
    for matrix in matrices:
        for columns in column_chunks(matrix, shard.num_nodes):
            block = matrix[:, columns].double()
            centre = shard.sum(block.sum(dim=0)) / shard.num_nodes
            total += torch.linalg.vector_norm(block - centre, dim=1) ** 2
    return total / sum(matrix.shape[1] for matrix in matrices)
