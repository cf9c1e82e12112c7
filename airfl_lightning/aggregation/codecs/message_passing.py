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

    A's rows are orthogonal, so this is orthogonal AMP. With z = y - A u, each step is

        r = u + (d / m) A^T z,    x = soft(r, alpha tau),    u <- (x - p r) / (1 - p),

    where r is the sum plus noise of variance tau^2 = (d / m - 1) |z|^2 / m, and p is the share of
    x that is not zero. Without noise, both r and x tend to the sum if *it* is sparse enough.

    Args:
        ratio: m / d.
        iterations: The number of steps, each with two fast transforms.
        shrink: Return x, as is usual, in place of r. For a sum that is not sparse enough its error
            is smaller, but it loses a part of every step, which no node remembers.
    """

    def __init__(self, ratio: float = 0.25, iterations: int = 25, shrink: bool = False) -> None:
        check_count("iterations", iterations)
        super().__init__(ratio)
        self.iterations = iterations
        self.shrink = shrink

    def decode(self, values: Tensor, context: Context) -> Tensor:
        sketch = Sketch(self.ratio, context, values)
        return torch.stack([self._recover(row, sketch) for row in values])

    def _recover(self, observed: Tensor, sketch: Sketch) -> Tensor:
        count, size = len(observed), len(sketch.signs)
        level = minimax_threshold(count / size) * math.sqrt((size / count - 1) / count)
        guess = torch.zeros_like(sketch.signs)
        for _ in range(self.iterations):
            residual = observed - sketch.apply(guess)
            noisy = guess + size / count * sketch.transpose(residual)
            threshold = level * torch.linalg.vector_norm(residual, dtype=torch.float64)
            sparse = noisy - noisy.clamp(-threshold, threshold)
            # With more nonzeros than measurements, the correction would feed on itself.
            share = sparse.count_nonzero().clamp(max=count - 1).to(observed) / size
            guess = (sparse - share * noisy) / (1 - share)
        return sparse if self.shrink else noisy


@cache
def minimax_threshold(ratio: float) -> float:
    """The alpha at which the most nonzeros can be recovered from `ratio` * d measurements."""
    alpha = torch.linspace(0.01, 6, 600, dtype=torch.float64)
    density = torch.exp(-(alpha**2) / 2) / math.sqrt(2 * math.pi)
    risk_at_zero = 2 * ((1 + alpha**2) * torch.special.ndtr(-alpha) - alpha * density)
    return float(alpha[((ratio - risk_at_zero) / (1 + alpha**2 - risk_at_zero)).argmax()])
