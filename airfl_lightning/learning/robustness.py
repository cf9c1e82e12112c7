"""The two places where robustness reaches into training: false labels, and the server's data."""

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from airfl_lightning.aggregation import Attack
from airfl_lightning.core.arrays import Layout
from airfl_lightning.core.errors import InputError
from airfl_lightning.data import DataSummary, FederatedData, Shards
from airfl_lightning.data.partitions import Indices
from airfl_lightning.data.parts import Inputs
from airfl_lightning.learning.gradients import clip_per_node_, take_local_steps
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.modules import State


def check_labels(attack: Attack, data: DataSummary) -> None:
    """Refuse to relabel data that has no classes."""
    if attack.relabels and data.task != "classification":
        raise InputError(f"`attack` {type(attack).__name__} needs classes, not {data.task} data.")


def relabel_attackers(attack: Attack, trainer: Trainer, seed: int) -> bool:
    """Change the attackers' training labels in place. False if the data is not ours."""
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, FederatedData) or (shards := data.local_shards) is None:
        return False
    check_labels(attack, summary := data.describe())
    owners = np.repeat(shards.nodes, shards.sizes[shards.nodes])
    attacks = np.isin(owners, attack.attackers(data.num_nodes, seed))

    def poisoned(targets: Tensor, rows: Indices | slice) -> Tensor:
        chosen = torch.tensor(attacks[rows], device=targets.device)
        if chosen.any():
            targets[chosen] = _relabelled(attack, targets[chosen], summary.num_outputs)
        return targets

    poisoned(shards.targets, slice(None))
    if redraw := shards.redraw:

        def redrawn(rows: Indices) -> tuple[Inputs, Tensor]:
            inputs, targets = redraw(rows)
            return inputs, poisoned(targets, rows)

        shards.redraw = redrawn
    return True


def _relabelled(attack: Attack, true: Tensor, classes: int) -> Tensor:
    labels = attack.relabel(true.clamp(min=0), classes)
    fits = isinstance(labels, Tensor) and (labels.shape, labels.dtype) == (true.shape, true.dtype)
    if not (fits and ((labels >= 0) & (labels < classes)).all()):
        raise InputError(
            f"`attack` {type(attack).__name__} must return from relabel a class from 0 to "
            f"{classes - 1} for each label."
        )
    return labels.where(true >= 0, true)  # A negative one is padding.


def trusted_gradient(
    model: FederatedModel, server: State | None, samples: Shards, layout: Layout
) -> Tensor:
    """What a node would send that had the server's model and these samples."""
    if server is None:
        raise InputError("`data.trusted` needs a scheme whose server keeps a model.")
    replica = model.replicas.single()
    for name, tensor in (replica.weights | replica.statistics).items():
        tensor.data[0] = server[name]
    round, recipe = model.global_step + 1, model.recipe
    gradients, _ = take_local_steps(
        *(replica, samples, model.plan, model.task),
        seed=model.seed,
        round=round,
        recipe=recipe,
        penalties=recipe.make_penalties(),
    )
    if recipe.clip_norm is not None:
        clip_per_node_(gradients, recipe.clip_norm)
    parts = [gradients.get(name, 0 * server[name]).flatten() for name, _ in layout]
    return torch.cat(parts)
