"""How a batch becomes the arguments of a network's `forward`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from airfl_lightning.data.parts import Inputs, each


class Arguments(NamedTuple):
    """What `forward` is called with."""

    positional: tuple[Any, ...]
    named: dict[str, Any]

    def given_to(self, network: nn.Module) -> Any:
        """The network's result."""
        return network(*self.positional, **self.named)


@dataclass(frozen=True)
class Call:
    """By default the batch is the one argument, as it is.

    Attributes:
        positional: The indices or keys of the parts that are passed by position.
        named: The keys of those that are passed by name.
        dtype: What floating inputs are converted to, if the network needs that.
    """

    positional: tuple[int | str, ...] = ()
    named: tuple[str, ...] = ()
    dtype: torch.dtype | None = None

    def arguments(self, inputs: Inputs, copy: bool = False) -> Arguments:
        """With `copy`, the network is free to write to them."""

        def converted(tensor: Tensor) -> Tensor:
            return tensor.to(self.dtype if tensor.is_floating_point() else None, copy=copy)

        if copy or self.dtype:
            inputs = each(converted, inputs)
        if not (self.positional or self.named):
            return Arguments((inputs,), {})
        return Arguments(
            tuple(inputs[key] for key in self.positional), {key: inputs[key] for key in self.named}
        )
