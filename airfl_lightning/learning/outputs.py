"""Telling what a network's outputs mean, by comparing them with the data's targets."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import DataSummary, FederatedData
from airfl_lightning.learning.labelled import scores_its_own_ids, with_networks_loss, with_shift
from airfl_lightning.learning.tasks import Kind, Task
from airfl_lightning.learning.trials import Trial

# Steps of autograd's graph that leave a probability a probability.
_REARRANGING = (
    *("View", "Reshape", "UnsafeView", "Squeeze", "Unsqueeze", "Select", "Slice", "Alias"),
    *("Transpose", "TBackward", "Permute", "Clamp", "Clone", "ToCopy"),
)


def find_task(trial: Trial, data: FederatedData, loss: Callable[..., Tensor] | None) -> Task:
    """The task of the network, for a `trial` of two samples. Refuses outputs that fit none."""
    summary, outputs = data.describe(), trial.outputs()
    more = replace(trial, samples=data.examples(3)).outputs()
    # With two counts, an axis of samples cannot be mistaken for another of the same length.
    sizes = _without_ones(more.shape)[1:]
    has_rows = [_without_ones(o.shape) for o in (outputs, more)] == [[2, *sizes], [3, *sizes]]
    kind, class_axis = _fit(sizes, summary) if has_rows else ("own", -1)
    if kind == "own" and loss is None and trial.call.label_shape is None:
        raise InputError(_misfit(list(outputs.shape), sizes, summary))
    tested = trial.outputs(training=False)
    if _without_ones(tested.shape) != _without_ones(outputs.shape):
        raise InputError(
            f"`network` gives outputs of shape {list(outputs.shape)} in training, but "
            f"{list(tested.shape)} in testing."
        )
    own = Task("own", loss, outputs.shape[1:] if has_rows else None, summary.target_shape)
    task = replace(own, kind=kind, class_axis=class_axis, is_cast=outputs.element_size() < 4)
    if kind != "own" and len(sizes) <= 1:
        task = replace(task, output_shape=(-1,), target_shape=None)
    if loss is not None:
        _check_loss(task, more, data)
        is_wider = kind == "multiclass" and len(sizes) == 1 and sizes[0] != summary.num_classes
        if is_wider and not _rewards_the_right_class(task, more):
            return own
    if trial.call.label_shape is not None:
        task = with_networks_loss(trial, task, data)
        kind = task.kind
    if kind in ("own", "regression"):
        return task
    if kind == "multiclass":
        _refuse_embedding(replace(trial, samples=data.examples(3)), sizes, class_axis, summary)
    if kind == "multiclass" and len(sizes) > 1:
        task = replace(task, is_language=scores_its_own_ids(data, sizes[class_axis]))
        task = with_shift(trial, task, data)
    plainly = [_gives_probabilities(trial, task, mode) for mode in (True, False)]
    in_training, in_testing = (
        known or (kind != "multiclass" and _stays_in_unit_range(trial, mode))
        for known, mode in zip(plainly, (True, False), strict=True)
    )
    return replace(
        task,
        gives_probabilities=in_training,
        gives_probabilities_in_testing=in_testing or (in_training and kind != "multiclass"),
        is_cast=task.is_cast or (in_training and "ToCopy" in str(outputs.grad_fn)),
        has_own_sigmoid=not plainly[0] and (in_training or in_testing != plainly[1]),
    )


def _fit(sizes: list[int], data: DataSummary) -> tuple[Kind, int]:
    """The task that one sample's outputs of these sizes fit, and which of them counts classes."""
    wanted = _without_ones(data.target_shape)
    if data.num_classes is None:
        fits = sizes in (wanted, _without_ones((data.num_outputs,)))
        return ("multilabel" if data.task == "multilabel" else "regression") if fits else "own", -1
    if not sizes and not wanted and data.num_classes == 2:
        return "binary", -1
    axes = _class_axes(sizes, wanted, data.num_classes)
    return ("multiclass", axes[0]) if len(axes) == 1 else ("own", -1)


def _class_axes(sizes: list[int], positions: list[int], classes: int) -> list[int]:
    """Classes come first for torch's losses, and last from a linear layer. Some may be unused."""
    ends = {-1: sizes[:-1], 0: sizes[1:]} if len(sizes) > 1 else {-1: []}
    return [
        axis
        for axis, rest in ends.items()
        if rest == positions and sizes and sizes[axis] >= classes
    ]


def _misfit(shape: list[int], sizes: list[int], data: DataSummary) -> str:
    opening, positions = (
        f"`network` gives outputs of shape {shape} for 2 samples",
        data.target_shape,
    )
    if len(_class_axes(sizes, _without_ones(positions), data.num_outputs)) > 1:
        return (
            f"{opening}, so either axis could hold the classes. Give it one more output than "
            "there are positions, or name a `loss` of your own."
        )
    if data.num_classes is not None and positions:
        return (
            f"{opening}, but a class at every position needs {[2, data.num_classes, *positions]} "
            f"or {[2, *positions, data.num_classes]}. If the targets are values, set `task` to "
            "regression. With a `loss` of your own, any shape will do."
        )
    return (
        f"{opening}, but the data needs {[2, data.num_outputs]}. If `task` is rightly "
        f"{data.task}, change the network or name a `loss` of your own."
    )


def _refuse_embedding(trial: Trial, sizes: list[int], axis: int, data: DataSummary) -> None:
    """Spare classes are allowed, but not if a later member of a tuple has none."""
    if sizes[axis] == data.num_classes:
        return
    with trial.running():
        result = trial.result(trial.copy(training=True))
    if not isinstance(result, tuple | list) or hasattr(result, "logits"):
        return
    for place, member in enumerate(result[1:], 2):
        if isinstance(member, Tensor) and member.is_floating_point():
            shape = _without_ones(member.shape)
            kind, axis = _fit(shape[1:], data) if shape[:1] == [trial.count] else ("own", -1)
            if kind == "binary" or (kind == "multiclass" and shape[1:][axis] == data.num_classes):
                raise InputError(
                    f"`network` returns a tuple whose first member counts as the predictions, but "
                    f"it is member {place} that fits the {data.num_classes} classes. Return the "
                    "predictions alone, or in a dict as logits."
                )


def _check_loss(task: Task, outputs: Tensor, data: FederatedData) -> None:
    """`outputs` are those of three samples."""
    targets = data.example_targets(3).to(outputs.device)
    if targets.ndim == 1:  # The first samples may all be of one class.
        targets = torch.tensor([0, 1, 0], device=outputs.device)
    with torch.enable_grad(), seeded_torch(0, outputs.device):
        losses = task.node_losses(outputs.detach()[None].requires_grad_(), targets[None])
    if not losses.requires_grad:
        raise InputError("`loss` has no gradient with respect to the network's outputs.")


def _rewards_the_right_class(task: Task, outputs: Tensor) -> bool:
    """Tells scores with spare classes from an embedding, whose accuracy would mean nothing."""
    labels = torch.tensor([[0, 1, 0]], device=outputs.device)
    with seeded_torch(0, outputs.device):
        right, wrong = (
            task.node_losses((5.0 * functional.one_hot(c, outputs[0].numel())).softmax(-1), labels)
            for c in (labels, 1 - labels)
        )
    return bool(right < wrong - 1e-4 * wrong.abs())


def _gives_probabilities(trial: Trial, task: Task, training: bool) -> bool:
    if task.kind != "multiclass":
        loss = task.own_loss
        wants_them = isinstance(loss, nn.BCELoss) or loss is functional.binary_cross_entropy
        return wants_them or _ends_in_sigmoid(trial.outputs(training))
    # Logits can sum to one by chance, but not with other weights as well.
    for shaken in (False, True):
        scores = task.scores(trial.outputs(training, shaken=shaken).detach()[None], trial.count)
        are_off = (scores < 0).any() or ((scores.sum(dim=2) - 1).abs() > 0.02).any()
        if are_off or not (shaken or math.isfinite(scores.sum())):
            return False
    return True


def _stays_in_unit_range(trial: Trial, training: bool) -> bool:
    """Whatever its weights are, as a sigmoid written by hand does. Logits would soon leave it."""
    is_ever_positive = False
    with suppress(InputError):  # Not every network can run with any weights.
        for outputs in trial.scrambled_outputs(training, 24):
            if ((outputs - 0.5).abs() > 0.501).any():
                return False
            is_ever_positive |= bool((outputs > 0).any())
        return is_ever_positive
    return False


def _ends_in_sigmoid(outputs: Tensor) -> bool:
    step = outputs.grad_fn
    while step is not None and step.name().startswith(_REARRANGING):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith("Sigmoid")


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
