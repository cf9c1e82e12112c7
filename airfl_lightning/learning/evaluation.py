"""Testing every replica on the whole test set, and measuring how far they have drifted apart."""

import torch
from torch import Tensor
from torchmetrics.functional.classification import multiclass_accuracy

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.learning.losses import sample_losses
from airfl_lightning.learning.plan import ExecutionPlan, workspace_bytes
from airfl_lightning.learning.replicas import Replicas, select

# Fewer samples in a call than this, and Python's overhead outweighs the arithmetic.
_MIN_SAMPLES = 256
_MAX_GROUP = 32


@torch.no_grad()
def evaluate(
    replicas: Replicas, inputs: Tensor, targets: Tensor, plan: ExecutionPlan, seed: int
) -> dict[str, Tensor]:
    """Each replica's mean `loss` and, for classes, its `accuracy`."""
    replicas.eval()
    group = min(plan.group_size(replicas, _MIN_SAMPLES), _MAX_GROUP, replicas.count)
    samples = max(_MIN_SAMPLES, workspace_bytes(replicas) // (group * plan.bytes_per_sample))
    all_weights, all_statistics = replicas.weights, replicas.statistics
    losses = torch.zeros(replicas.count, dtype=torch.float64, device=inputs.device)
    accuracies = []
    for start in range(0, replicas.count, group):
        rows = slice(start, start + group)
        weights = select(all_weights, rows)
        # Copies, so that how often a run is tested cannot change its training.
        statistics = {name: t.clone() for name, t in select(all_statistics, rows).items()}
        predictions = []
        with seeded_torch(integer_seed(seed, Stream.LAYERS), inputs.device):
            for part, wanted in zip(inputs.split(samples), targets.split(samples), strict=True):
                outputs = replicas(weights, statistics, part, True, plan.execution)
                outputs = outputs.mT.contiguous().mT  # Reductions over classes vectorise this way.
                repeated = wanted.expand(len(outputs), *wanted.shape)
                losses[rows] += sample_losses(outputs, repeated).sum(dim=1)
                if not targets.is_floating_point():
                    predictions.append(outputs.mT.max(dim=1).indices.int())
                num_outputs = outputs.shape[2]
                del outputs  # Before the next chunk's are made.
        for predicted in torch.cat(predictions, dim=1) if predictions else ():
            accuracy = multiclass_accuracy(
                predicted, targets, num_outputs, average="micro", validate_args=False
            )
            accuracies.append(accuracy)
    results = {"loss": losses / len(inputs)}
    if accuracies:
        # Back to whole samples, so that single precision leaves no digits that mean nothing.
        correct = (torch.stack(accuracies).double() * len(inputs)).round()
        results["accuracy"] = correct / len(inputs)
    return results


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
