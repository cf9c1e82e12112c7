"""The 2-d layers of a group of replicas, on their channels side by side and last in memory.

`vmap`'s own rules keep channels first, which a CPU's kernels reorder on the way in and out.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from airfl_lightning.learning.modules import replacing_forward
from airfl_lightning.learning.strided import convolve

_POOLS = (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d)


@contextmanager
def fast_convolutions(network: nn.Module) -> Iterator[None]:
    """Have plain `nn.Conv2d` and pooling layers do so. The network must run under `vmap`."""
    with ExitStack() as stack:
        stack.enter_context(replacing_forward(network, nn.Conv2d, _convolve))
        for kind in _POOLS:
            stack.enter_context(replacing_forward(network, kind, _pool))
        yield


def _convolve(layer: nn.Conv2d, input: Tensor) -> Any:
    if input.ndim != 4 or layer.padding_mode != "zeros":
        return nn.Conv2d.forward(layer, input)
    return _Convolution.apply(layer, input, layer.weight, layer.bias)


def _pool(layer: nn.Module, input: Tensor) -> Any:
    if input.ndim != 4 or getattr(layer, "return_indices", False):
        return type(layer).forward(layer, input)
    return _Pooling.apply(layer, input)


class _OwnRule(torch.autograd.Function):
    """A way to a `vmap` rule of our own. Autograd records what that rule does."""

    @staticmethod
    def forward(layer: nn.Module, input: Tensor, *_: Any) -> Any:
        """Reached only by what no replica's weights affect, and so needs no gradient."""
        return type(layer).forward(layer, input)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept for a backward pass."""


class _Convolution(_OwnRule):
    @staticmethod
    def vmap(
        info: Any, in_dims: Any, layer: nn.Conv2d, input: Tensor, *parameters: Tensor | None
    ) -> tuple[Tensor, int]:
        count = info.batch_size
        if all(dim is None for dim in in_dims[2:]):  # To frozen filters, it is just more images.
            images = input.movedim(in_dims[1], 0).flatten(0, 1)
            return layer._conv_forward(images, *parameters).unflatten(0, (count, -1)), 0  # type: ignore[arg-type]
        weight, bias = (
            None if tensor is None else _stacked(tensor, dim, count).flatten(0, 1)
            for tensor, dim in zip(parameters, in_dims[2:], strict=True)
        )
        assert weight is not None
        # Replicas that see the same images are just more filters.
        copies = 1 if in_dims[1] is None and layer.groups == 1 else count
        images = _side_by_side(_stacked(input, in_dims[1], copies))
        output = convolve(images, weight, bias, layer, layer.groups * copies)
        return output.unflatten(1, (count, -1)), 1


class _Pooling(_OwnRule):
    @staticmethod
    def vmap(info: Any, in_dims: Any, layer: nn.Module, input: Tensor) -> tuple[Tensor, int]:
        output = type(layer).forward(layer, _side_by_side(input.movedim(in_dims[1], 0)))
        return output.unflatten(1, (info.batch_size, -1)), 1


def _stacked(tensor: Tensor, dim: int | None, count: int) -> Tensor:
    return tensor.expand(count, *tensor.shape) if dim is None else tensor.movedim(dim, 0)


def _side_by_side(images: Tensor) -> Tensor:
    """`[g, n, c, h, w]` as `[n, g * c, h, w]` with channels last; a view if they are so already."""
    pixels = images.permute(1, 3, 4, 0, 2).flatten(3)
    # By way of one axis, to settle the strides of a single channel: torch tells the format by them.
    return pixels.reshape(-1).view(pixels.shape).movedim(-1, 1)
