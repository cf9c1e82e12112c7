"""What the networks' outputs mean: their loss, and the figures that a test reports."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional import classification, regression

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.data.targets import IGNORED
from airfl_lightning.learning.calls import Outputs

Kind = Literal["multiclass", "binary", "multilabel", "regression", "own"]


@dataclass(frozen=True)
class Task:
    """Methods take the outputs and targets `[g, n, ...]` of g replicas, and give `[g]` figures.

    Attributes:
        kind: Binary is two classes told apart by one output. Own is for outputs that only
            `own_loss` or the network's own loss can read, which have no metrics.
        own_loss: The user's `loss(outputs, targets)` of one node's batch.
        output_shape: One sample's outputs, or None if they have no leading axis of samples.
        target_shape: One sample's targets as `own_loss` gets them, or None for a flat row.
        class_axis: Whether a sample's classes come first (0) or last (-1) beside its positions.
        gives_probabilities: Whether the network ends in a sigmoid or softmax in training.
        gives_probabilities_in_testing: The same in evaluation mode.
        is_cast: Whether they come in half precision, or are a sigmoid's in another dtype.
        has_own_sigmoid: Whether only their range shows that they are probabilities.
        predicts_next: Whether each position is scored by the next one's target.
        has_other_loss: Whether the network's own loss differs from the built-in one.
        is_language: Whether the class at every position is a token.
    """

    kind: Kind
    own_loss: Callable[..., Tensor] | None = None
    output_shape: tuple[int, ...] | None = (-1,)
    target_shape: tuple[int, ...] | None = None
    class_axis: int = -1
    gives_probabilities: bool = False
    gives_probabilities_in_testing: bool = False
    is_cast: bool = False
    has_own_sigmoid: bool = False
    predicts_next: bool = False
    has_other_loss: bool = False
    is_language: bool = False

    def in_testing(self) -> "Task":
        """The task of the network in evaluation mode."""
        return replace(self, gives_probabilities=self.gives_probabilities_in_testing)

    def shaped(self, outputs: Tensor, samples: int) -> Tensor:
        """The outputs as `[g, n, *output_shape]`, in single precision at least."""
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        if self.output_shape is None:
            return outputs
        return outputs.reshape(len(outputs), samples, *self.output_shape)

    def scores(self, outputs: Tensor, samples: int) -> Tensor:
        """The outputs as `[g, m, width]`: a row for each sample, or for each of its positions."""
        outputs = self.shaped(outputs, samples)
        if self.kind != "multiclass" or outputs.ndim == 3:
            return outputs.reshape(len(outputs), samples, -1)
        outputs = outputs.squeeze(tuple(range(2, outputs.ndim)))
        return outputs.movedim(2 if self.class_axis == 0 else -1, -1).flatten(1, -2)

    def aligned(self, targets: Tensor) -> Tensor:
        """The targets that belong to the rows of `scores`."""
        if not self.predicts_next:
            return targets
        return functional.pad(targets[..., 1:], (0, 1), value=IGNORED)

    def losses(self, outputs: Outputs, targets: Tensor) -> Tensor:
        """Each replica's loss on its own batch: the network's own, if it gives one."""
        if outputs.loss is None:
            return self.node_losses(outputs.predictions, targets)
        losses = outputs.loss.to(torch.promote_types(outputs.loss.dtype, torch.float32))
        # A mean over no position is NaN.
        return losses.where((self.aligned(targets) != IGNORED).flatten(1).any(dim=1), 0)

    def node_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each replica's loss of these predictions."""
        if self.own_loss is None:
            targets = self.aligned(targets)
            losses = self.row_losses(self.scores(outputs, targets.shape[1]), targets)
            return losses.sum(dim=1) / self.rows_counted(targets)
        outputs = self.shaped(outputs, targets.shape[1])
        if isinstance(self.own_loss, nn.Module):  # It may hold the classes' weights.
            self.own_loss.to(outputs.device, outputs.dtype)
        elif isinstance(self.own_loss, partial):
            keywords = self.own_loss.keywords
            for name in ("weight", "pos_weight"):
                if isinstance(weights := keywords.get(name), Tensor):
                    keywords[name] = weights.to(outputs.device, outputs.dtype)
        if self.kind == "binary":
            outputs = outputs[..., 0]
        if self.kind == "binary" or targets.is_floating_point():
            targets = targets.to(outputs.dtype)
        if self.target_shape is not None:
            targets = targets.reshape(*targets.shape[:2], *self.target_shape)
        pairs = zip(outputs.unbind(), targets, strict=True)
        return torch.stack([called("loss", self.own_loss, o.clone(), t.clone()) for o, t in pairs])

    def row_losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        """The built-in loss of each row of `scores`, `[g, m]`."""
        if self.kind == "regression":
            return (scores - targets).square().sum(dim=2) / 2
        if self.kind == "multiclass" and self.gives_probabilities:
            logarithms = scores.clamp(min=torch.finfo(scores.dtype).tiny).log()
            return functional.nll_loss(logarithms.mT, targets.flatten(1), reduction="none")
        if self.kind == "multiclass":
            return functional.cross_entropy(scores.mT, targets.flatten(1), reduction="none")
        wanted = targets.reshape(scores.shape).to(scores.dtype)
        if not self.gives_probabilities:
            losses = functional.binary_cross_entropy_with_logits(scores, wanted, reduction="none")
        else:  # Torch raises on NaN here, which is ours to report as divergence.
            inside = scores.nan_to_num().clamp(0, 1)
            losses = functional.binary_cross_entropy(inside, wanted, reduction="none")
            losses = losses + 0 * scores
        return losses.mean(dim=2)

    def rows_counted(self, targets: Tensor) -> Tensor | int:
        """What each replica's sum over rows is divided by: ignored positions do not count."""
        if targets.is_floating_point() or targets.ndim == 2:
            return targets.shape[1]
        return (targets != IGNORED).sum(dim=(1, 2)).clamp(min=1)

    def predictions(self, scores: Tensor) -> Tensor:
        """What `metrics` needs of some scores, with their rows on the second axis."""
        if self.kind == "multiclass":
            return _first_largest(scores.mT)
        if self.kind == "regression":
            return scores
        # torchmetrics would take logits that all happen to lie in [0, 1] for probabilities.
        return scores > (0.5 if self.gives_probabilities else 0)

    def metrics(self, predictions: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """The figures besides the loss, for each replica's own `targets` `[g, n, ...]`."""
        if self.kind == "regression":
            return _regression_metrics(predictions.double(), targets.double())
        if self.kind == "multiclass":  # torchmetrics would take a call for each replica.
            right = (predictions == targets.flatten(1)).sum(dim=1)
            return {"accuracy": right.double() / self.rows_counted(targets)}
        # Micro averages over labels are the binary figures over all entries.
        found = predictions.flatten(1).int()
        wanted = targets.flatten(1).int()
        accuracy, f1 = (
            metric(found, wanted, multidim_average="samplewise", validate_args=False).reshape(-1)
            for metric in (classification.binary_accuracy, classification.binary_f1_score)
        )
        return {"accuracy": _in_whole_samples(accuracy, wanted.shape[1]), "f1": f1.double()}


def called(argument: str, function: Callable[..., Tensor], *inputs: object) -> Tensor:
    """The mean of what the user's function gives."""
    try:
        value = function(*inputs)
    except (TypeError, ValueError, LookupError, AttributeError, NameError, RuntimeError) as error:
        if ran_out_of_memory(error):
            raise
        raise InputError(f"`{argument}` fails. {type(error).__name__}: {error}") from error
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        raise InputError(f"`{argument}` must return a floating-point tensor, not {value!r}.")
    return value.mean()


def _first_largest(scores: Tensor) -> Tensor:
    """`argmax` over the classes of `[g, classes, n]`, in steps that a CPU vectorises."""
    countdown = torch.arange(scores.shape[1], 0, -1, dtype=scores.dtype, device=scores.device)
    is_largest = torch.eq(scores, scores.amax(dim=1, keepdim=True), out=torch.empty_like(scores))
    return scores.shape[1] - is_largest.mul_(countdown[:, None]).amax(dim=1).int()


def _regression_metrics(predictions: Tensor, targets: Tensor) -> dict[str, Tensor]:
    # Replicas side by side, as further outputs.
    found, wanted = (t.transpose(0, 1).flatten(1).contiguous() for t in (predictions, targets))
    metrics = {"mae": regression.mean_absolute_error(found, wanted, num_outputs=found.shape[1])}
    if len(wanted) > 1:
        # torchmetrics takes a sum of squares under 1e-4 for zero, so give the targets unit scale.
        spread, centre = torch.std_mean(wanted, dim=0)
        spread = torch.where(spread > 0, spread, 1)
        metrics["r2"] = regression.r2_score(
            (found - centre) / spread, (wanted - centre) / spread, multioutput="raw_values"
        )
    return {name: v.reshape(len(predictions), -1).mean(dim=1) for name, v in metrics.items()}


def _in_whole_samples(accuracies: Tensor, count: int) -> Tensor:
    """So that single precision leaves no digits that mean nothing."""
    return (accuracies.double() * count).round() / count
