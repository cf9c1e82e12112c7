"""Faster products for linear layers that are applied to many samples."""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from airfl_lightning.learning.modules import replacing_forward


def fast_linear_layers(network: nn.Module) -> AbstractContextManager[None]:
    """Have plain `nn.Linear` layers compute (W X^T)^T in place of X W^T.

    Under `vmap`, the gradient is then one batched product with long rows, and replicas that share
    their input become one product with their weights side by side.
    """
    return replacing_forward(network, nn.Linear, _weights_first)


def _weights_first(layer: nn.Linear, input: Tensor) -> Tensor:
    if input.ndim != 2 or torch.is_autocast_enabled("cuda" if input.is_cuda else "cpu"):
        return nn.Linear.forward(layer, input)
    weight = layer.weight
    output = weight @ input.T if torch.is_grad_enabled() else _Inference.apply(weight, input)
    return (output if layer.bias is None else output + layer.bias[:, None]).T


class _Inference(torch.autograd.Function):
    """W X^T without a gradient. Its `vmap` rule sees all replicas' weights as one tensor."""

    @staticmethod
    def forward(weight: Tensor, input: Tensor) -> Tensor:
        if weight.is_cpu and weight.dtype == input.dtype == torch.float32 and _has_onednn():
            # oneDNN uses the widest vector unit of any processor, as MKL may not on AMD's.
            return nn.functional.linear(weight.to_mkldnn(), input).to_dense()
        return weight @ input.T

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept for a backward pass."""

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, int | None], weight: Tensor, input: Tensor
    ) -> tuple[Tensor, int]:
        weight, input = (
            tensor if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip((weight, input), in_dims, strict=True)
        )
        if input.ndim == 3:
            return weight @ input.mT, 0
        side_by_side = _Inference.forward(weight.flatten(0, 1), input)
        return side_by_side.unflatten(0, weight.shape[:2]), 0


def _has_onednn() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)
