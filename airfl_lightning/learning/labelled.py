"""Telling what a network makes of its labels: which loss it takes, and whether it shifts them.

A network's own loss that differs from the built-in one is averaged over test batches of 32. If the
outputs do not line up with the labels, as under prompt tuning, a run logs only its losses.
"""

import inspect
import math
from dataclasses import replace

import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.data.parts import tensors_of
from airfl_lightning.data.targets import IGNORED
from airfl_lightning.learning.calls import LABELS
from airfl_lightning.learning.tasks import Task
from airfl_lightning.learning.trials import Trial


def with_networks_loss(trial: Trial, task: Task, data: FederatedData) -> Task:
    """The task of a network that gives its own loss."""
    if task.kind == "own":
        return replace(task, has_other_loss=True)
    # Multi-label targets are floats in transformers, as those of a regression are.
    as_labels = replace(task, kind="multilabel", has_other_loss=True)
    if task.kind == "regression" and not _gives_other_loss(trial, as_labels):
        return as_labels
    if task.kind == "multiclass" and trial.targets.ndim > 1:
        if (shift := _shift_of_labels(trial, task, data)) is None:
            return replace(task, kind="own", has_other_loss=True)
        task = replace(task, predicts_next=shift == 1)
    return replace(task, has_other_loss=_gives_other_loss(trial, task))


def with_shift(trial: Trial, task: Task, data: FederatedData) -> Task:
    """The task with a class at every position. No language model may learn to copy or to skip."""
    labels = data.example_targets(8)
    ids = next((t for t in tensors_of(data.examples(8)) if t.shape == labels.shape), None)
    if ids is None:
        return task
    are_ids = ((labels == ids) | (labels == IGNORED)).all()
    are_next = ((labels[:, :-1] == ids[:, 1:]) | (labels[:, :-1] == IGNORED)).all()
    if task.predicts_next and are_next and not are_ids:
        raise InputError(
            f"The items' {LABELS} are the next tokens, but `network` shifts them itself. "
            "Give the ids unshifted."
        )
    is_text = data.item_keys.is_running_text
    if trial.call.label_shape is not None or not (are_ids and (is_text or _asks_for_labels(trial))):
        return task
    if task.own_loss is not None and _shift_of_labels(trial, task, data) != 1:
        raise InputError(
            "The targets are the input ids, so `loss` must score each position by the next one's "
            "target. Otherwise the network would learn to copy."
        )
    if task.own_loss is None and not is_text:
        raise InputError(
            "The targets are the input ids, so `network` would learn to copy them. For its own "
            f"loss, give dict items whose target is called {LABELS}."
        )
    return replace(task, predicts_next=True)


def _asks_for_labels(trial: Trial) -> bool:
    layers = (m for m in trial.network.modules() if not isinstance(m, torch.jit.ScriptModule))
    return any(LABELS in inspect.signature(layer.forward).parameters for layer in layers)


def _gives_other_loss(trial: Trial, task: Task) -> bool:
    with trial.running(), torch.no_grad():
        scores, loss = trial.call.outputs(trial.copy(training=False), trial.arguments())
        built_in = task.node_losses(scores.cpu()[None], trial.targets[None, : trial.count])
    return not math.isclose(loss.item(), built_in.item(), rel_tol=1e-5)


def scores_its_own_ids(data: FederatedData, width: int) -> bool:
    """Whether there is an output for every id of the inputs, as in a language model."""
    ids = [t for t in tensors_of(data.extreme_ids()) if not t.is_floating_point()]
    return bool(ids) and 1 < max(int(t.max()) for t in ids) < width


def _shift_of_labels(trial: Trial, task: Task, data: FederatedData) -> int | None:
    """Whether the loss rewards a position for its own label (0) or the next one's (1).

    None if it plainly does neither, and an accuracy would mean nothing.
    """
    draws = torch.Generator().manual_seed(0)
    labels = torch.randint(data.describe().num_outputs, trial.targets.shape, generator=draws)
    trial = replace(trial, targets=labels)
    with trial.running():
        scores, *own = trial.call.outputs(trial.copy(training=False), trial.arguments())
        if not scores.requires_grad:
            return None
        given = labels[None, : trial.count].to(scores.device)
        loss = own[0] if own else task.node_losses(scores[None], given).sum()
        (slopes,) = torch.autograd.grad(loss, scores, materialize_grads=True)
    slopes = task.scores(slopes.cpu()[None], trial.count)[0]
    rewarded, is_scored = slopes.argmin(dim=1), slopes.any(dim=1)
    for shift in (0, 1):
        wanted = replace(task, predicts_next=shift == 1).aligned(labels[: trial.count]).flatten()
        counts = is_scored & (wanted != IGNORED)
        if (rewarded == wanted)[counts].float().mean() > 0.9:
            return shift
    return None
