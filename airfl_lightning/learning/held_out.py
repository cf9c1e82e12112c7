"""Testing on each node's own held-out samples, which shows how fair a model is to its users."""

import math
from collections.abc import Collection
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.data import Shards
from airfl_lightning.data.parts import Inputs, each
from airfl_lightning.learning.calls import Outputs
from airfl_lightning.learning.evaluation import score
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.replicas import Replicas

_SAMPLES_IN_A_CALL = 512


@torch.no_grad()
def evaluate_own_samples(
    model: FederatedModel, replicas: Replicas, own: Shards, names: Collection[str]
) -> dict[str, Tensor]:
    """Each held node's `loss` and any `accuracy`: of its replica, or of one replica for all.

    A node that holds nothing out has NaN.
    """
    plan, task, is_common = model.plan, model.task.in_testing(), replicas.count == 1
    order = np.arange(len(own.ids))
    if is_common:  # Nodes with equally many samples then share a call.
        order = np.argsort(own.sizes[own.ids], kind="stable")
        own = own.select(np.asarray(own.ids)[order].tolist(), own.nodes)
    replicas.eval()

    def outputs(rows: slice, inputs: Inputs, targets: Tensor) -> Outputs:
        if not is_common:
            return plan.tested(replicas, rows, inputs, targets, shared=False)
        shape, (x, y) = targets.shape[:2], each(lambda t: t.flatten(0, 1), (inputs, targets))
        found = plan.tested(replicas, slice(1), x, y, shared=True)
        if shape[0] == 1:
            return found
        return Outputs(task.shaped(found.predictions, shape.numel())[0].unflatten(0, shape))

    empty = torch.full((len(order),), torch.nan, dtype=torch.float64, device=model.device)
    results = {name: empty.clone() for name in ("accuracy", "loss") if name in names}
    for batch in own.batches(0, 0):
        nodes, samples = batch.targets.shape[:2]
        if not samples:
            continue
        group = plan.group_size(replicas, samples)
        if is_common:
            can_be_split = task.output_shape is not None and plan.call.label_shape is None
            group = math.ceil(_SAMPLES_IN_A_CALL / samples) if can_be_split else 1
        for first in range(0, nodes, group):
            members = slice(first, min(first + group, nodes))
            offset, targets = batch.nodes.start - own.nodes.start, batch.targets[members]
            rows = slice(offset + members.start, offset + members.stop)
            with plan.seeded(integer_seed(model.seed, Stream.LAYERS), targets.device):
                found = outputs(rows, each(itemgetter(members), batch.inputs), targets)
            scores = score(task, iter([found]), [slice(0, samples)], targets)
            for name, values in results.items():
                values[rows] = scores[name]
    back = torch.from_numpy(np.argsort(order))
    return {name: values[back] for name, values in results.items()}


def fairness(name: str, values: Real) -> dict[str, float]:
    """The mean over the nodes, the mean of the worst tenth, and the standard deviation."""
    worst_first = np.sort(values)[:: -1 if name == "loss" else 1]
    return {
        f"held_out_{name}": float(values.mean()),
        f"held_out_{name}_worst_tenth": float(worst_first[: math.ceil(len(values) / 10)].mean()),
        f"held_out_{name}_std": float(values.std()),
    }
