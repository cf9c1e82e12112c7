"""Testing the replicas, and measuring how far they have drifted apart."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, generator, integer_seed
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.data.parts import Inputs, each
from airfl_lightning.learning.calls import Outputs
from airfl_lightning.learning.plan import ExecutionPlan, sample_bytes, workspace_bytes
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.tasks import Task

# Fewer samples in a call than this, and Python's overhead outweighs the arithmetic.
_MIN_SAMPLES = 256
_MOST_BYTES_FOR_THAT = 2**28
_BATCH_FOR_OTHER_LOSSES = 32
_MAX_GROUP_ON_A_CPU = 32


@torch.no_grad()
def evaluate(
    replicas: Replicas,
    inputs: Inputs,
    targets: Tensor,
    plan: ExecutionPlan,
    seed: int,
    task: Task,
    chosen: Tensor | None = None,
) -> dict[str, Tensor]:
    """Each replica's mean `loss`, and its task's metrics.

    `chosen` is `[replicas, n]`: each one's own samples, in place of all of them.
    """
    task = task.in_testing()
    replicas.eval()
    count = 1 if chosen is None and replicas.are_equal() else replicas.count
    copied_bytes = 0 if chosen is None else sample_bytes(inputs)
    sized = replace(plan, bytes_per_sample=plan.bytes_per_sample + copied_bytes)
    group = min(sized.group_size(replicas, 2 * _MIN_SAMPLES), count)
    if not targets.is_cuda:
        group = min(group, _MAX_GROUP_ON_A_CPU)
    samples = workspace_bytes(replicas) // (group * sized.bytes_per_sample)
    fewest = min(_MIN_SAMPLES, _MOST_BYTES_FOR_THAT // sized.bytes_per_sample)
    samples = max(1, fewest, min(samples, plan.samples_to_copy(replicas)))
    if task.has_other_loss:  # It may be no mean, and would then depend on the memory at hand.
        samples = _BATCH_FOR_OTHER_LOSSES
    total = len(targets) if chosen is None else chosen.shape[1]
    if task.output_shape is None and task.own_loss is not None:  # Such outputs cannot be joined.
        samples = total
    spans = [slice(first, min(first + samples, total)) for first in range(0, total, samples)]
    results = []
    for start in range(0, count, group):
        rows = slice(start, min(start + group, count))
        if chosen is None:
            parts = (each(itemgetter(span), (inputs, targets)) for span in spans)
            wanted = targets.expand(rows.stop - start, *targets.shape)
        else:
            parts = (each(partial(_take, chosen[rows, span]), (inputs, targets)) for span in spans)
            wanted = targets[chosen[rows]]
        with plan.seeded(integer_seed(seed, Stream.LAYERS), targets.device):
            chunks = (plan.tested(replicas, rows, x, y, chosen is None) for x, y in parts)
            results.append(score(task, chunks, spans, wanted))
    figures = {name: torch.cat([result[name] for result in results]) for name in results[0]}
    return {name: values.expand(replicas.count).contiguous() for name, values in figures.items()}


def choose_test_samples(available: int, each: int, nodes: range, seed: int, round: int) -> Tensor:
    """`[nodes, each]` indices: consecutive stretches of the round's shuffle, read as a circle."""
    shuffle = generator(seed, Stream.TEST_SAMPLES, round).permutation(available)
    places = np.arange(nodes.start * each, nodes.stop * each) % available
    return torch.from_numpy(shuffle[places]).view(len(nodes), each)


def _take(indices: Tensor, inputs: Tensor) -> Tensor:
    return inputs.index_select(0, indices.flatten()).unflatten(0, indices.shape)


def score(
    task: Task, chunks: Iterator[Outputs], spans: list[slice], targets: Tensor
) -> dict[str, Tensor]:
    """`chunks` yields the outputs for each of the `spans` of the samples."""
    if task.own_loss is not None:  # It need not be a mean over samples, so it gets them all.
        pieces = [task.shaped(next(chunks).predictions, span.stop - span.start) for span in spans]
        joined = torch.cat(pieces, dim=1) if len(pieces) > 1 else pieces[0]
        spans = [slice(0, targets.shape[1])]
        chunks = iter([Outputs(joined, task.node_losses(joined, targets))])
    wanted = task.aligned(targets)
    own, built_in, predictions = [], [], []
    for span in spans:
        outputs = next(chunks)
        if outputs.loss is not None:
            losses = task.losses(outputs, targets[:, span]).double()
            own.append(losses * task.rows_counted(wanted[:, span]))
        if task.kind != "own":
            scores = task.scores(outputs.predictions, span.stop - span.start)
            scores = scores.mT.contiguous().mT  # Reductions over classes vectorise this way.
            built_in.append(task.row_losses(scores, wanted[:, span]).sum(dim=1))
            predictions.append(task.predictions(scores))
            del scores
        del outputs  # Before the next chunk's are made.

    def mean(sums: list[Tensor]) -> Tensor:
        return torch.stack(sums).double().cumsum(dim=0)[-1] / task.rows_counted(wanted)

    figures = {"loss": mean(own or built_in)}
    if task.is_language:  # Of the cross-entropy alone, whatever else the loss holds.
        figures["perplexity"] = mean(built_in).exp()
    return figures | (task.metrics(torch.cat(predictions, dim=1), wanted) if predictions else {})


@torch.no_grad()
def drift(replicas: Replicas, shard: NodeShard) -> Tensor:
    """Each replica's mean squared distance per entry from the mean of all K."""
    matrices = [weight.view(replicas.count, -1) for weight in replicas.stacked]
    total = torch.zeros(replicas.count, dtype=torch.float64, device=matrices[0].device)
    for matrix in matrices:
        for columns in column_chunks(matrix, shard.num_nodes):
            block = matrix[:, columns].to(torch.float64, copy=True)
            centre = shard.sum(block.sum(dim=0)) / shard.num_nodes
            total += torch.linalg.vector_norm(block.sub_(centre), dim=1) ** 2
    return total / sum(matrix.shape[1] for matrix in matrices)
