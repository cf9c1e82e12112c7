"""A convolution whose input gradient, if it has a stride, is taken as a convolution without one.

On a CPU, and for groups of few channels, that is faster than the kernel that torch would take.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


def convolve(
    images: Tensor, weight: Tensor, bias: Tensor | None, layer: nn.Conv2d, groups: int
) -> Tensor:
    """`conv2d` with the layer's stride, padding and dilation."""
    is_worth_it = images.is_cpu and images.requires_grad and weight.shape[1] <= 8
    if is_worth_it and layer.dilation == (1, 1) and layer.stride != (1, 1):
        output: Tensor = _Strided.apply(images, weight, bias, layer.stride, layer.padding, groups)
        return output
    return functional.conv2d(
        images, weight, bias, layer.stride, layer.padding, layer.dilation, groups
    )


class _Strided(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor | None, *form: Any) -> Any:
        ctx.save_for_backward(images, weight)
        ctx.form = stride, padding, groups = form
        return functional.conv2d(images, weight, bias, stride, padding, 1, groups)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        (images, weight), (stride, padding, groups) = ctx.saved_tensors, ctx.form
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        wanted = [False, *ctx.needs_input_grad[1:3]]
        _, of_weight, of_bias = torch.ops.aten.convolution_backward(
            gradient, images, weight, [len(weight)], stride, padding, [1, 1], False, [0, 0], groups,
            wanted,
        )  # fmt: skip
        of_images = _input_gradient(gradient, weight, images.shape[2:], stride, padding, groups)
        return of_images, of_weight, of_bias, None, None, None


def _input_gradient(
    gradient: Tensor, weight: Tensor, size: Any, stride: Any, padding: Any, groups: int
) -> Tensor:
    """Padded pixel `stride q + r` gets the sum over j of `weight[stride j + r] gradient[q - j]`.

    So each phase r is one more output channel of a plain convolution, to be interleaved after it.
    """
    (rows, columns), channels, kernel = stride, weight.shape[1], weight.shape[2:]
    taps = [math.ceil(k / s) for k, s in zip(kernel, stride, strict=True)]
    margins, crops = [], []
    for axis, (count, s, p) in enumerate(zip(taps, stride, padding, strict=True)):
        # Values of q that fall wholly in the padding, on both sides, need not be computed.
        beyond = gradient.shape[2 + axis] + count - 2 - (size[axis] - 1 + p) // s
        skipped = min(p // s, beyond, count - 1)
        margins.append(count - 1 - skipped)
        crops.append(slice(p - s * skipped, p - s * skipped + size[axis]))
    whole = functional.pad(
        weight, (0, taps[1] * columns - kernel[1], 0, taps[0] * rows - kernel[0])
    ).reshape(groups, -1, channels, taps[0], rows, taps[1], columns)
    filters = whole.permute(0, 4, 6, 2, 1, 3, 5).flip(5, 6).flatten(0, 3)
    phases = functional.conv2d(gradient, filters, None, 1, margins, 1, groups)
    split = phases.unflatten(1, (groups, rows, columns, channels))
    pixels = split.permute(0, 5, 2, 6, 3, 1, 4).reshape(
        len(split), split.shape[5] * rows, split.shape[6] * columns, -1
    )
    return pixels[:, crops[0], crops[1]].movedim(-1, 1)
