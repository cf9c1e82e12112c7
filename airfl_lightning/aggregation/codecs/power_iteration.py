"""PowerSGD's compression: a step of power iteration in each round."""

from torch import Tensor

from airfl_lightning.aggregation.codecs.factors import FactorCodec, layers, nudged, orthonormal
from airfl_lightning.wireless.context import Context


class PowerIteration(FactorCodec):
    """For a layer M, an extra exchange gives all nodes U = orth(Q M^T). They then send R = U M.

    The sum reads U^T R, and the next Q is orth(R). A layer that this would not shorten, such as
    a bias, goes as it is.

    LASER shares power by each factor's norm in the same round, which costs it nothing. Here it goes
    by earlier sums, which all nodes have heard.

    Args:
        rank: The rows of U and of Q.
        alternate: Make one exchange a round, on the two sides in turn, as LASER's code does.
        share_power: Give each factor power by its size in the last few sums, after LASER.
        memory: Add what the factors left out to the node's next gradient.
    """

    def __init__(
        self, rank: int = 1, alternate: bool = False, share_power: bool = True, memory: bool = True
    ) -> None:
        super().__init__(rank, share_power, memory)
        self.alternate = alternate

    def encode(self, values: Tensor, context: Context) -> Tensor:
        owed, sends = self.owed(values, context)
        shortened = [i for i, m in enumerate(owed) if self.rank * sum(m.shape[1:]) < m[0].numel()]
        if "bases" not in context.state:
            blanks = {i: values.new_zeros(self.rank, owed[i].shape[2]) for i in shortened}
            context.state["bases"] = {i: _basis(rows, context) for i, rows in blanks.items()}
        bases = context.state["bases"]
        if shortened and not self.alternate:
            first = self.join([bases[i] @ owed[i].mT for i in shortened], "short", context)
            heard = self.part(context.exchange(first)[0], "short", context)
            bases.update({i: _basis(p, context) for i, p in zip(shortened, heard, strict=True)})
        side, parts = self._side(context), []
        for index, layer in enumerate(owed):
            if index not in bases:
                parts.append(sends * layer)
                layer -= parts[-1]
                continue
            layer = layer.mT if side == "short" else layer
            parts.append(sends * (bases[index] @ layer))
            layer.baddbmm_(bases[index].T.expand(len(layer), -1, -1), parts[-1], alpha=-1)
        return self.join(parts, side, context)

    def decode(self, values: Tensor, context: Context) -> Tensor:
        side, bases = self._side(context), context.state["bases"]
        parts, decoded = self.part(values[0], side, context), values.new_empty(1, context.size)
        for index, (layer, part) in enumerate(zip(layers(decoded, context), parts, strict=True)):
            if index not in bases:
                layer[0] = part
                continue
            layer[0] = part.T @ bases[index] if side == "short" else bases[index].T @ part
            bases[index] = _basis(part, context)
        context.state["steps"] = context.state.get("steps", 0) + 1
        return decoded

    def _side(self, context: Context) -> str:
        """Along which side of the layers the round's own exchange has its factors."""
        return "short" if self.alternate and context.state.get("steps", 0) % 2 == 0 else "long"


def _basis(rows: Tensor, context: Context) -> Tensor:
    return orthonormal(nudged(rows, context))
