"""A two-sided low-rank sketch of each layer, which needs one transmission a round."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.codecs.factors import FactorCodec, layers, nudged, orthonormal
from airfl_lightning.core.errors import check_count
from airfl_lightning.wireless.context import Context


class TwoSidedSketch(FactorCodec):
    """For a layer M, nodes send R = U M and P = Q M^T (I - U^T U). The sum reads U^T R + P^T Q.

    All parties hold the bases U and Q, whose rows are orthonormal, and turn them towards each
    sum that they hear. A layer that this would not shorten, such as a bias, goes as it is.

    Args:
        rank: The rows of U. Each costs the length of a layer's long side.
        extra: How many more rows Q has. Each costs only the short side.
        share_power: Give each factor power by its size in the last few sums.
        memory: Add what the sketch left out to the node's next gradient.
    """

    def __init__(
        self, rank: int = 1, extra: int = 2, share_power: bool = True, memory: bool = True
    ) -> None:
        super().__init__(rank, share_power, memory)
        check_count("extra", extra, minimum=0)
        self.extra = extra

    def encode(self, values: Tensor, context: Context) -> Tensor:
        owed, sends = self.owed(values, context)
        if "bases" not in context.state:
            context.state["bases"] = [self._first_bases(layer[0], context) for layer in owed]
        parts = []
        for layer, bases in zip(owed, context.state["bases"], strict=True):
            if not bases:
                parts.append(sends * layer)
                layer -= parts[-1]
                continue
            u, q = bases
            r = sends * (u @ layer)
            p = sends * (q @ layer.mT) - q @ r.mT @ u
            parts += [r, p]
            left = torch.cat([u.expand(len(p), -1, -1), p], dim=1)
            layer.baddbmm_(left.mT, torch.cat([r, q.expand(len(r), -1, -1)], dim=1), alpha=-1)
        return self.join(parts, "sketch", context)

    def decode(self, values: Tensor, context: Context) -> Tensor:
        parts = iter(self.part(values[0], "sketch", context))
        decoded = values.new_empty(1, context.size)
        for layer, bases in zip(layers(decoded, context), context.state["bases"], strict=True):
            if not bases:
                layer[0] = next(parts)
                continue
            (u, q), r, p = bases, next(parts), next(parts)
            p = p - p @ u.T @ u  # Whatever lies along U is noise.
            layer[0] = u.T @ r + p.T @ q
            strongest = torch.linalg.svd(nudged(q @ layer[0].T, context), full_matrices=False).Vh
            newest = orthonormal(torch.cat([nudged(r, context), q[: self.extra]]))
            bases[:] = strongest[: self.rank].clone(), newest
        return decoded

    def _first_bases(self, layer: Tensor, context: Context) -> list[Tensor]:
        (short, long), wide = layer.shape, self.rank + self.extra
        if self.rank * long + wide * short >= short * long:
            return []
        blanks = layer.new_zeros(self.rank, short), layer.new_zeros(wide, long)
        return [orthonormal(nudged(blank, context)) for blank in blanks]
