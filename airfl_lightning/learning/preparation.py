"""Trying a network on the data, so that whatever would fail does so before round 1."""

from dataclasses import replace

import torch
from torch import nn

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import FederatedData
from airfl_lightning.data.shards import batches_a_pass
from airfl_lightning.learning.frozen import layers_at_rest, set_mode
from airfl_lightning.learning.gradients import add_penalty_gradients
from airfl_lightning.learning.inputs import match_inputs
from airfl_lightning.learning.modules import device_of
from airfl_lightning.learning.outputs import find_task
from airfl_lightning.learning.recipe import Recipe
from airfl_lightning.learning.replicas import Replicas, select
from airfl_lightning.learning.tasks import Task
from airfl_lightning.learning.trials import Trial, blaming, check_gradient_hooks, check_repeats


def prepare(
    network: nn.Module, data: FederatedData, recipe: Recipe, seed: int
) -> tuple[Trial, Task]:
    """How the network is called, and what its outputs mean. Lazy layers get their shapes."""
    if recipe.local_epochs:
        batches = batches_a_pass(data.describe().shard_sizes, data.batch_size)
        recipe.check_steps(recipe.local_epochs * int(batches.max()))
    loss = recipe.make_loss()
    call = match_inputs(network, data, may_give_loss=loss is None)
    trial = Trial(network, data.examples(2), data.example_targets(3), call)
    if any(isinstance(p, nn.UninitializedParameter) for p in network.parameters()):
        at_rest = layers_at_rest(network)
        with (
            blaming(trial.failure),
            torch.no_grad(),
            seeded_torch(integer_seed(seed, Stream.INITIAL_WEIGHTS, 1), device_of(network)),
        ):
            trial.result(network.eval())
        set_mode(network, True, at_rest)
    task = find_task(trial, data, loss)
    check_repeats(trial)
    check_gradient_hooks(network)
    for ids in data.extreme_ids():
        span = ""
        if isinstance(ids, torch.Tensor):
            span = f", which run from {int(ids.min()):,} to {int(ids.max()):,}"
        replace(trial, samples=ids).outputs(failure=f"`network` fails on the data's ids{span}.")
    if failure := _single_sample_failure(data, recipe):
        trial = replace(trial, samples=data.examples(1))
        trial.outputs(failure=failure)
    for penalty in recipe.make_penalties():
        weights = Replicas(network, 1).weights
        with torch.enable_grad(), seeded_torch(0):
            add_penalty_gradients(penalty, dict(weights), select(weights, slice(1)))
    return trial, task


def _single_sample_failure(data: FederatedData, recipe: Recipe) -> str:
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
    if recipe.local_epochs and data.batch_size and (is_odd := sizes % data.batch_size == 1).any():
        return (
            f"{opening} but the last batch of node {is_odd.argmax()} has one. Choose another "
            "`batch_size`, or `local_steps`, or use GroupNorm or LayerNorm."
        )
    return ""
