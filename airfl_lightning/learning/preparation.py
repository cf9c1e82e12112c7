"""Trying a network on the data, so that whatever would fail does so before round 1."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import FederatedData
from airfl_lightning.learning.gradients import add_penalty_gradients
from airfl_lightning.learning.inputs import match_inputs
from airfl_lightning.learning.plan import ExecutionPlan, blaming, plan_execution, trial_outputs
from airfl_lightning.learning.recipe import Recipe
from airfl_lightning.learning.replicas import Replicas, select
from airfl_lightning.learning.tasks import Task, ends_in_sigmoid


def prepare(
    network: nn.Module, data: FederatedData, recipe: Recipe, seed: int
) -> tuple[ExecutionPlan, Task]:
    """How the network runs, and what its outputs mean. Lazy layers get their shapes."""
    dtype = next((p.dtype for p in network.parameters() if p.is_floating_point()), torch.float32)
    match_inputs(network, data, dtype)
    summary, samples = data.describe(), data.examples(2, dtype)
    if any(isinstance(p, nn.UninitializedParameter) for p in network.parameters()):
        with (
            blaming(f"`network` fails on a batch of shape {list(samples.shape)}."),
            torch.no_grad(),
            seeded_torch(integer_seed(seed, Stream.INITIAL_WEIGHTS, 1)),
        ):
            network.eval()(samples.clone())
    outputs = trial_outputs(network, samples)
    if (ids := data.extreme_ids()) is not None:
        span = f"{int(ids.min()):,} to {int(ids.max()):,}"
        trial_outputs(network, ids, f"`network` fails on the data's ids, which run from {span}.")
    if failure := _single_sample_failure(data):
        samples = samples[:1]
        trial_outputs(network, samples, failure)

    has_one_logit = summary.num_classes == 2 and outputs.shape == (2, 1)
    width = 1 if has_one_logit else summary.num_outputs
    wanted = None if recipe.execution == "auto" else recipe.execution
    plan = plan_execution(network, samples, width, wanted)
    task = Task.of(summary, outputs, recipe.make_loss())
    if task.kind in ("binary", "multilabel"):
        tested = trial_outputs(network, samples, training=False)
        task = replace(task, adds_sigmoid_in_testing=ends_in_sigmoid(tested))
    if task.own_loss is not None:
        _try_loss(task, outputs.detach()[None])
    for penalty in recipe.make_penalties():
        weights = Replicas(network, 1).weights
        with torch.enable_grad(), seeded_torch(0):
            add_penalty_gradients(penalty, dict(weights), select(weights, slice(1)))
    return plan, task


def _single_sample_failure(data: FederatedData) -> str:
    """If some batch will have one sample, what to say should the network refuse that."""
    opening, sizes = (
        "`network` needs two samples in a batch, as BatchNorm does,",
        data.describe().shard_sizes,
    )
    if data.batch_size == 1:
        return f"{opening} but `batch_size` is 1."
    if sizes.min() == 1:
        return (
            f"{opening} but node {sizes.argmin()} holds only one. Lower `num_nodes`, choose a more "
            "even `partition`, or use GroupNorm or LayerNorm."
        )
    return ""


def _try_loss(task: Task, outputs: Tensor) -> None:
    targets = torch.zeros_like(outputs)
    if task.kind in ("multiclass", "binary"):
        targets = torch.tensor([[0, 1]], device=outputs.device)
    with torch.enable_grad(), seeded_torch(0):
        if not task.node_losses(outputs.requires_grad_(), targets).requires_grad:
            raise InputError("`loss` has no gradient with respect to the network's outputs.")
