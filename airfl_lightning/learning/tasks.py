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
from airfl_lightning.data import DataSummary
from airfl_lightning.learning.losses import sample_losses

Kind = Literal["multiclass", "binary", "multilabel", "regression"]


@dataclass(frozen=True)
class Task:
    """Methods take the outputs `[g, n, width]` of g replicas, and give `[g]` figures.

    Attributes:
        kind: Binary is two classes told apart by one output.
        own_loss: The user's `loss(outputs, targets)` of one node's batch.
        has_sigmoid: Whether binary or multi-label outputs are probabilities, not logits.
        adds_sigmoid_in_testing: Whether they are so in evaluation mode only.
    """

    kind: Kind
    own_loss: Callable[..., Tensor] | None = None
    has_sigmoid: bool = False
    adds_sigmoid_in_testing: bool = False

    @classmethod
    def usual_for(cls, targets: Tensor) -> "Task":
        """Classes for integers, and regression otherwise."""
        return cls("regression" if targets.is_floating_point() else "multiclass")

    @classmethod
    def of(cls, data: DataSummary, outputs: Tensor, loss: Callable[..., Tensor] | None) -> "Task":
        """The task of a network that gives these `outputs` in training."""
        kind: Kind = "multilabel" if data.task == "multilabel" else "regression"
        if data.task == "classification":
            kind = "binary" if outputs.shape[-1] == 1 else "multiclass"
        wants_sigmoid = isinstance(loss, nn.BCELoss) or loss is functional.binary_cross_entropy
        return cls(kind, loss, wants_sigmoid or ends_in_sigmoid(outputs))

    def in_testing(self) -> "Task":
        """The task of the network in evaluation mode."""
        return replace(self, has_sigmoid=self.has_sigmoid or self.adds_sigmoid_in_testing)

    def node_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each replica's loss on its own batch of `targets`, `[g, n, ...]`."""
        if self.own_loss is None:
            return self.sample_losses(outputs, targets).mean(dim=1)
        if isinstance(self.own_loss, nn.Module):  # It may hold the classes' weights.
            self.own_loss.to(outputs.device, outputs.dtype)
        elif isinstance(self.own_loss, partial):
            keywords = self.own_loss.keywords
            for name in ("weight", "pos_weight"):
                if isinstance(weights := keywords.get(name), Tensor):
                    keywords[name] = weights.to(outputs.device, outputs.dtype)
        if self.kind == "binary":
            outputs, targets = outputs[..., 0], targets.to(outputs.dtype)
        pairs = zip(outputs.unbind(), targets, strict=True)
        return torch.stack([called("loss", self.own_loss, o.clone(), t.clone()) for o, t in pairs])

    def sample_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The built-in loss of each sample, `[g, n]`."""
        if self.kind in ("multiclass", "regression"):
            return sample_losses(outputs, targets)
        wanted = targets.reshape(outputs.shape).to(outputs.dtype)
        if not self.has_sigmoid:
            losses = functional.binary_cross_entropy_with_logits(outputs, wanted, reduction="none")
        else:  # Torch raises on NaN here, which is ours to report as divergence.
            losses = functional.binary_cross_entropy(outputs.nan_to_num(), wanted, reduction="none")
            losses = losses + 0 * outputs
        return losses.mean(dim=2)

    def predictions(self, outputs: Tensor) -> Tensor:
        """What `metrics` needs of some outputs, with samples on the second axis."""
        if self.kind == "multiclass":
            return _first_largest(outputs.mT)
        if self.kind == "regression":
            return outputs
        # torchmetrics would take logits that all happen to lie in [0, 1] for probabilities.
        return outputs > (0.5 if self.has_sigmoid else 0)

    def metrics(self, predictions: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """The figures besides the loss, for each replica's own `targets` `[g, n, ...]`."""
        if self.kind == "regression":
            return _regression_metrics(predictions.double(), targets.double())
        if self.kind == "multiclass":  # torchmetrics would take a call for each replica.
            return {"accuracy": (predictions == targets).sum(dim=1).double() / targets.shape[1]}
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


def ends_in_sigmoid(outputs: Tensor) -> bool:
    """Whether a sigmoid made these outputs, going by their autograd graph."""
    reshaping = (
        "View",
        "Reshape",
        "UnsafeView",
        "Squeeze",
        "Unsqueeze",
        "Select",
        "Slice",
        "Alias",
    )
    step = outputs.grad_fn
    while step is not None and step.name().startswith((*reshaping, "Clamp", "Clone")):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith("Sigmoid")
