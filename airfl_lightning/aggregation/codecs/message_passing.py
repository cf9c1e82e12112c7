"""Compressed sensing: a projection, read by approximate message passing."""

import math
from functools import cache

import torch
from torch import Tensor

from airfl_lightning.aggregation.codecs.projection import Projection, Sketch
from airfl_lightning.core.errors import check_count
from airfl_lightning.wireless.context import Context


class MessagePassing(Projection):
    """Sends as `Projection` does, and looks for the sparse vector that explains the sum y.

    With A scaled to unit columns, each step is

        x <- soft(x + A^T z, alpha |z| / sqrt(m)),    z <- y - A x + z (nonzeros of x) / m.

    Without noise that is exact if the *sum* is sparse enough; otherwise it shrinks the sum.

    Args:
        ratio: m / d.
        iterations: The number of steps, each with two fast transforms.
    """

    def __init__(self, ratio: float = 0.25, iterations: int = 50) -> None:
        check_count("iterations", iterations)
        super().__init__(ratio)
        self.iterations = iterations

    def decode(self, values: Tensor, context: Context) -> Tensor:
        sketch = Sketch(self.ratio, context, values)
        return torch.stack([self._recover(row, sketch) for row in values])

    def _recover(self, observed: Tensor, sketch: Sketch) -> Tensor:
        count, size = len(observed), len(sketch.signs)
        if count == size:
            return sketch.transpose(observed)
        level = minimax_threshold(count / size) * math.sqrt(size) / count
        estimate, residual = torch.zeros_like(sketch.signs), observed
        for _ in range(self.iterations):
            noisy = estimate + size / count * sketch.transpose(residual)
            threshold = level * torch.linalg.vector_norm(residual, dtype=torch.float64)
            estimate = noisy - noisy.clamp(-threshold, threshold)
            # Above one, the correction would feed on itself; only short vectors get there.
            density = (estimate.count_nonzero().to(observed) / count).clamp(max=1)
            residual = observed - sketch.apply(estimate) + density * residual
        return estimate


@cache
def minimax_threshold(ratio: float) -> float:
    """The alpha at which the most nonzeros can be recovered from `ratio` * d measurements."""
    alpha = torch.linspace(0.01, 6, 600, dtype=torch.float64)
    density = torch.exp(-(alpha**2) / 2) / math.sqrt(2 * math.pi)
    risk_at_zero = 2 * ((1 + alpha**2) * torch.special.ndtr(-alpha) - alpha * density)
    return float(alpha[((ratio - risk_at_zero) / (1 + alpha**2 - risk_at_zero)).argmax()])
