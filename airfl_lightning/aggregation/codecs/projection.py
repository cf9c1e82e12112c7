"""A random projection that all nodes share, as a fast transform."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.codecs.random_k import draw_positions
from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context


class Sketch:
    """A round's A: random signs, the Hartley transform, and m of its d outputs. A A^T = I."""

    def __init__(self, ratio: float, context: Context, like: Tensor) -> None:
        self.kept = draw_positions(ratio, context, like.device)
        self.signs = torch.as_tensor(context.rng.integers(2, size=context.size) * 2 - 1).to(like)

    def apply(self, vector: Tensor) -> Tensor:
        """`[d]` to `[m]`."""
        return _hartley(self.signs * vector)[self.kept]

    def transpose(self, vector: Tensor) -> Tensor:
        """`[m]` to `[d]`."""
        return self.signs * _hartley(torch.zeros_like(self.signs).index_copy_(0, self.kept, vector))


class Projection(Codec):
    """All nodes send A g, with one random A `[m, d]` for each round, and the sum is read by A^T.

    Without memory the result is scaled by d / m, which leaves no bias and an expected squared
    error of (d / m - 1) |g|^2.

    Args:
        ratio: m / d.
        memory: Add g - A^T A g to the node's next gradient, in place of the scaling.
    """

    def __init__(self, ratio: float = 0.25, memory: bool = False) -> None:
        check_number("ratio", ratio, above=0, at_most=1)
        self.ratio = ratio
        self.memory = memory

    def encode(self, values: Tensor, context: Context) -> Tensor:
        values += context.node_state.get("error", 0)
        sketch = Sketch(self.ratio, context, values)
        # Row by row, since the transform's temporaries are several times its input.
        sent = torch.stack([sketch.apply(row) for row in values])
        if self.memory:
            context.node_state["error"] = values - torch.stack([sketch.transpose(y) for y in sent])
        return sent

    def decode(self, values: Tensor, context: Context) -> Tensor:
        sketch = Sketch(self.ratio, context, values)
        scale = 1 if self.memory else context.size / values.shape[1]
        return torch.stack([sketch.transpose(scale * row) for row in values])


def _hartley(vector: Tensor) -> Tensor:
    """Real, orthogonal, its own inverse, and O(d log d) for any d."""
    spectrum: Tensor = torch.fft.fft(vector, norm="ortho")
    return spectrum.real - spectrum.imag
