"""How a batch becomes the arguments of a network's `forward`, and how its result is read."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.parts import Inputs, each

#: Targets under this key go to a `forward` that takes it, and then its own loss is used.
LABELS = "labels"
_SCORE_KEYS = ("logits", "out", "output", "scores")


class Outputs(NamedTuple):
    """A network's predictions, and its own loss if it was given the labels."""

    predictions: Tensor
    loss: Tensor | None = None

    @property
    def trained(self) -> Tensor:
        """What a backward pass goes through."""
        return self.predictions if self.loss is None else self.loss


class Arguments(NamedTuple):
    """What `forward` is called with."""

    positional: tuple[Any, ...]
    named: dict[str, Any]


@dataclass(frozen=True)
class Call:
    """By default the batch is the one argument, as it is.

    Attributes:
        positional: The indices or keys of the parts that are passed by position.
        named: The keys of those that are passed by name. A lone tensor may have one too.
        dtype: What floating inputs are converted to, if the network needs that.
        label_shape: One sample's labels, if the network gets them and gives its own loss.
        autocast: The type of device on which the network computes in bfloat16, if any.
    """

    positional: tuple[int | str, ...] = ()
    named: tuple[str, ...] = ()
    dtype: torch.dtype | None = None
    label_shape: tuple[int, ...] | None = None
    autocast: str | None = None

    def arguments(self, inputs: Inputs, targets: Tensor, copy: bool = False) -> Arguments:
        """With `copy`, the network is free to write to them."""

        def converted(tensor: Tensor) -> Tensor:
            return tensor.to(self.dtype if tensor.is_floating_point() else None, copy=copy)

        if copy or self.dtype:
            inputs = each(converted, inputs)
        labels = {}
        if self.label_shape is not None:
            is_flat = self.label_shape or targets.is_floating_point()
            shape = (*targets.shape[:-1], *self.label_shape) if is_flat else targets.shape
            labels = {LABELS: converted(targets).reshape(shape)}
        if isinstance(inputs, Tensor) and self.named:
            return Arguments((), {self.named[0]: inputs} | labels)
        if not (self.positional or self.named):
            return Arguments((inputs,), labels)
        return Arguments(
            tuple(inputs[key] for key in self.positional),
            {key: inputs[key] for key in self.named} | labels,
        )

    def result(self, network: nn.Module, arguments: Arguments) -> Any:
        """Whatever the network returns."""
        # A cache would keep a cast of every node's weights.
        mixed = self.autocast and torch.autocast(self.autocast, torch.bfloat16, cache_enabled=False)
        with mixed or nullcontext():
            return network(*arguments.positional, **arguments.named)

    def outputs(self, network: nn.Module, arguments: Arguments) -> tuple[Tensor, ...]:
        """The members of `Outputs` that there are, since `vmap` cannot return None."""
        result = self.result(network, arguments)
        if self.label_shape is None:
            return (_predictions_in(result),)
        if (loss := member(result, "loss")) is None:
            raise InputError(f"`network` has stopped returning a loss for its {LABELS}.")
        has_scores = any(member(result, key) is not None for key in _SCORE_KEYS)
        return _predictions_in(result) if has_scores else loss, loss.mean()


def member(result: Any, name: str) -> Any:
    """A network's result under this key or attribute, or None."""
    return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)


def _predictions_in(result: Any) -> Tensor:
    while not isinstance(result, Tensor):
        if hasattr(result, "logits"):
            result = result.logits
        elif isinstance(result, Mapping):
            keys = [key for key in _SCORE_KEYS if key in result][:1] or list(result)
            if len(keys) != 1:
                raise InputError(
                    f"`network` returns a dict of {keys}. Name the predictions logits."
                )
            result = result[keys[0]]
        elif isinstance(result, tuple | list) and result:
            result = result[0]
        else:
            raise InputError(
                f"`network` returns a {type(result).__name__}, not a tensor, a tuple that starts "
                "with one, or something with logits."
            )
    return result
