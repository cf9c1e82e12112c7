"""Stacked parameters' gradients as the columns of one `[nodes, d]` matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor


def split_like(matrix: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Views of `matrix` in the shapes of these stacked parameters."""
    parts = matrix.split([parameter[0].numel() for parameter in parameters], dim=1)
    return [
        part.reshape(len(part), *p.shape[1:]) for part, p in zip(parts, parameters, strict=True)
    ]


def join(gradients: Sequence[Tensor]) -> Tensor:
    """The matrix of these gradients, which is a view if there is only one."""
    parts = [gradient.reshape(len(gradient), -1) for gradient in gradients]
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, dim=1)
