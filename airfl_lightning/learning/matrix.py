"""Stacked parameters' gradients as the columns of one `[nodes, d]` matrix."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor


def zeros_for(parameters: Sequence[Tensor]) -> Tensor:
    """A matrix for these parameters' gradients. Signals need single precision at least."""
    dtype = reduce(torch.promote_types, (p.dtype for p in parameters), torch.float32)
    width = sum(parameter[0].numel() for parameter in parameters)
    return parameters[0].new_zeros(len(parameters[0]), width, dtype=dtype)


def split_like(matrix: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Views of `matrix` in the shapes of these stacked parameters."""
    parts = matrix.split([parameter[0].numel() for parameter in parameters], dim=1)
    return [
        part.reshape(len(part), *p.shape[1:]) for part, p in zip(parts, parameters, strict=True)
    ]


def take_gradients(parameters: Sequence[Tensor]) -> Tensor:
    """Move the parameters' gradients into one matrix. A missing gradient counts as zero."""
    matrix = _viewed_by_gradients(parameters)
    if matrix is None:
        matrix = zeros_for(parameters)
        for parameter, part in zip(parameters, split_like(matrix, parameters), strict=True):
            if parameter.grad is not None:
                part.copy_(parameter.grad)
    for parameter in parameters:
        parameter.grad = None
    return matrix


def give_gradients(parameters: Sequence[Tensor], matrix: Tensor, dense: bool = False) -> None:
    """Make the matrix's columns the parameters' gradients: views of it, unless `dense`."""
    for parameter, part in zip(parameters, split_like(matrix, parameters), strict=True):
        parameter.grad = (part.contiguous() if dense else part).to(parameter.dtype)


def _viewed_by_gradients(parameters: Sequence[Tensor]) -> Tensor | None:
    """The matrix of which the gradients are views already, as `FederatedModel`'s are."""
    matrix = getattr(parameters[0].grad, "_base", None)
    shape = len(parameters[0]), sum(parameter[0].numel() for parameter in parameters)
    if matrix is None or matrix.shape != shape or matrix.element_size() < 4:
        return None
    pairs = zip(parameters, split_like(matrix, parameters), strict=True)
    is_whole = all(p.grad is not None and p.grad.is_set_to(part) for p, part in pairs)
    return matrix if is_whole and matrix.is_contiguous() else None
