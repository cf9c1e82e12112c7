"""Testing the replicas, and measuring how far they have drifted apart."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, generator, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.learning.plan import ExecutionPlan, workspace_bytes
from airfl_lightning.learning.replicas import Replicas, select
from airfl_lightning.learning.tasks import Task

# Fewer samples in a call than this, and Python's overhead outweighs the arithmetic.
_MIN_SAMPLES = 256
_MAX_GROUP_ON_A_CPU = 32


@torch.no_grad()
def evaluate(
    replicas: Replicas,
    inputs: Tensor,
    targets: Tensor,
    plan: ExecutionPlan,
    seed: int,
    task: Task | None = None,
    chosen: Tensor | None = None,
) -> dict[str, Tensor]:
    """Each replica's mean `loss`, and its task's metrics.

    `chosen` is `[replicas, n]`: each one's own samples, in place of all of them.
    """
    task = (task or Task.usual_for(targets)).in_testing()
    replicas.eval()
    count = 1 if chosen is None and replicas.are_equal() else replicas.count
    copied_bytes = 0 if chosen is None else inputs[0].nbytes
    sized = replace(plan, bytes_per_sample=plan.bytes_per_sample + copied_bytes)
    group = min(sized.group_size(replicas, 2 * _MIN_SAMPLES), count)
    if not inputs.is_cuda:
        group = min(group, _MAX_GROUP_ON_A_CPU)
    samples = workspace_bytes(replicas) // (group * sized.bytes_per_sample)
    samples = max(_MIN_SAMPLES, min(samples, plan.samples_to_copy(replicas)))
    all_weights, all_statistics = replicas.weights, replicas.statistics
    results = []
    for start in range(0, count, group):
        rows = slice(start, min(start + group, count))
        weights = plan.weights_handed_over(select(all_weights, rows))
        # Copies, so that how often a run is tested cannot change its training.
        statistics = {name: t.clone() for name, t in select(all_statistics, rows).items()}
        if chosen is None:
            parts = map(plan.handed_over, inputs.split(samples))
            wanted = targets.expand(rows.stop - start, *targets.shape)
        else:
            parts = map(partial(_take, inputs), chosen[rows].split(samples, dim=1))
            wanted = targets[chosen[rows]]
        with seeded_torch(integer_seed(seed, Stream.LAYERS), inputs.device):
            chunks = (
                replicas(weights, statistics, part, chosen is None, plan.execution)
                for part in parts
            )
            results.append(_score(task, chunks, wanted))
    figures = {name: torch.cat([result[name] for result in results]) for name in results[0]}
    return {name: values.expand(replicas.count).contiguous() for name, values in figures.items()}


def choose_test_samples(available: int, each: int, nodes: range, seed: int, round: int) -> Tensor:
    """`[nodes, each]` indices: consecutive stretches of the round's shuffle, read as a circle."""
    shuffle = generator(seed, Stream.TEST_SAMPLES, round).permutation(available)
    places = np.arange(nodes.start * each, nodes.stop * each) % available
    return torch.from_numpy(shuffle[places]).view(len(nodes), each)


def _take(inputs: Tensor, indices: Tensor) -> Tensor:
    return inputs.index_select(0, indices.flatten()).unflatten(0, indices.shape)


def _score(task: Task, chunks: Iterator[Tensor], targets: Tensor) -> dict[str, Tensor]:
    if task.own_loss is not None:  # It need not be a mean over samples, so it gets them all.
        outputs = torch.cat(list(chunks), dim=1)
        loss = task.node_losses(outputs, targets).double()
        return {"loss": loss} | task.metrics(task.predictions(outputs), targets)
    sums, predictions, done = [], [], 0
    for outputs in chunks:
        outputs = outputs.mT.contiguous().mT  # Reductions over classes vectorise this way.
        count = outputs.shape[1]
        sums.append(task.sample_losses(outputs, targets[:, done : done + count]).sum(dim=1))
        predictions.append(task.predictions(outputs))
        done += count
        del outputs  # Before the next chunk's are made.
    loss = torch.stack(sums).double().cumsum(dim=0)[-1] / done
    return {"loss": loss} | task.metrics(torch.cat(predictions, dim=1), targets)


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
