"""An uplink that runs once for each group of nodes, as if that group were the whole round."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import is_array, leaves
from airfl_lightning.wireless.context import Context

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Heard:
    """The server's estimate of a slot's weighted mean, and the weight of those who could send."""

    values: Tensor
    weight: float


class Slot:
    """The usual round: one slot, in which all nodes send.

    Attributes:
        context: The one from which the uplink's own is opened.
        rows: Its nodes' places among the round's K. None for all.
    """

    rows: Rows | None = None

    def __init__(self, root: Context) -> None:
        self.context = root

    def take(self, values: Tensor) -> Tensor:
        """What its nodes send, of this rank's `[nodes, m]`."""
        return values

    def close(self, values: Tensor, uses_radio: bool) -> Heard:
        """End the slot, in which the uplink delivered `values`."""
        return Heard(values, 1.0)


class GroupSlot(Slot):
    """Some nodes' slot, with its own weights, side information, design and noise.

    Every rank runs the whole of it, since a rank may hold none of its nodes.
    """

    rows: Rows

    def __init__(self, root: Context, rows: Rows, exchange: int) -> None:
        self._root, self.rows = root, rows
        context = self.context = copy.copy(root)
        context.opened, context.shard, context.ids = {}, NodeShard(len(rows)), root.ids[rows]
        context.population = root.population or int(root.ids.max()) + 1
        context.weights = root.weights[rows] / root.weights[rows].sum()
        context.seed = integer_seed(root.seed, Stream.SLOTS, exchange, int(rows[0]))
        if root.has_air:
            context.attach(root.air.among(rows, context.seed))

    def take(self, values: Tensor) -> Tensor:
        shard = self._root.shard
        mine = np.flatnonzero(np.isin(self.rows, shard.nodes))
        taken = values.new_zeros(len(self.rows), values.shape[1])
        taken[mine] = values[self.rows[mine] - shard.nodes.start]
        return shard.sum(taken)

    def close(self, values: Tensor, uses_radio: bool) -> Heard:
        root, weights = self._root, self._root.weights[self.rows]
        for context in self.context.opened.values():
            _refuse_rows(context)
            context.keep_state()
        if uses_radio:
            ledger = self.context.air.ledger
            root.air.ledger.add_slot(ledger, self.rows)
            # A constant vector needs no power, since it arrives as its mean.
            is_silent = ledger.transmissions and not (ledger.node_power.any() or values.any())
            weights = weights * self.context.link.available * (not is_silent)
        return Heard(values, float(weights.sum()))


def assigned(labels: Any, context: Context) -> list[Rows]:
    """Each group's places among the round's nodes, from a grouping's answer."""
    labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if labels.shape != context.ids.shape or labels.dtype.kind not in "biu":
        raise context.fault(
            f"must return a whole number for each of all {len(context.ids)} nodes, "
            f"not {labels.dtype} of shape {list(labels.shape)}"
        )
    labels = context.shard.share(labels)[0]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def join_logs(slots: Sequence[GroupSlot], root: Context) -> None:
    """Give the round what its slots logged: each node's own figure, or the mean over the slots."""
    for key in dict.fromkeys(key for slot in slots for key in slot.context.opened):
        ran = [(s.rows, s.context.opened[key]) for s in slots if key in s.context.opened]
        joined = root.open(key, None, kind=ran[0][1].kind).logged
        for name in dict.fromkeys(name for _, context in ran for name in context.logged):
            figures = [(rows, c.logged[name]) for rows, c in ran if name in c.logged]
            joined[name] = _joined(figures, root.shard)
    for slot in slots:
        slot.context.opened.clear()  # They refer to each other.


def _joined(figures: list[tuple[Rows, Any]], shard: NodeShard) -> float | Real:
    rows, values = zip(*figures, strict=True)
    if not all(map(np.ndim, values)) or sum(map(len, rows)) < shard.num_nodes:
        return float(np.mean([np.mean(value) for value in values]))
    per_node: Real = np.concatenate(values)[np.concatenate(rows).argsort()]
    return per_node[shard.rows]


def _refuse_rows(context: Context) -> None:
    """Row k is another node in the next slot."""
    nodes, by_row = len(context.ids), [f"node_state[{name!r}]" for name in context.node_state]
    for name, value in context.state.items() if context.key.role != "power" else ():
        lengths = [leaf.shape[0] for leaf in leaves(value) if is_array(leaf) and leaf.ndim]
        if nodes < context.population and nodes in lengths:
            by_row.append(f"state[{name!r}]")
    for name in by_row:
        raise context.fault(
            f"keeps {name} with a row for each node of a slot, but a `grouping` or `rule` runs it "
            "on several slots. Use context.recall and context.remember, which follow the ids"
        )
