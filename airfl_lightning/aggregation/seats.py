"""Keeping each row of `node_state` with its node while the round's nodes change."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless.memory import Stores


class Seats:
    """Who has the rows of `node_state`, and the rows of those who have left.

    Attributes:
        ids: The nodes that have the rows now, if any do.
        away: By key, name and id. Every rank holds them all, in the host's memory.
        blanks: By key and name, the row of a newcomer, if it is not zero.
    """

    def __init__(self, ids: Sequence[int] = (), away: dict[str, Any] | None = None) -> None:
        self.ids, self.away = list(ids), away or {}
        self.blanks: dict[str, Mapping[str, Tensor]] = {}

    def take(self, ids: list[int], node_states: Stores, shard: NodeShard) -> None:
        """Put the rows of these nodes in `node_states`."""
        if ids == self.ids:
            return
        self.leave(node_states, shard)
        for key, store in node_states.items():
            for name, empty in store.items():
                rows, blank = self.away[key][name], self._blank(key, name, empty)
                seated = torch.stack([rows.get(node, blank) for node in ids[shard.rows]])
                is_numpy = isinstance(empty, np.ndarray)
                store[name] = seated.numpy() if is_numpy else seated.to(empty.device)
        self.ids = ids

    def leave(self, node_states: Stores, shard: NodeShard, undone: Collection[int] = ()) -> None:
        """Put all rows away. The nodes `undone` keep the rows that they came with."""
        if not self.ids:
            return
        for key, store in node_states.items():
            before = self.away.get(key, {})
            self.away[key] = {name: before.get(name, {}) for name in store}
            for name, held in store.items():
                rows, blank = self.away[key][name], self._blank(key, name, held)
                for node, row in zip(self.ids, torch.cat(shard.share(_on_host(held))), strict=True):
                    if node not in undone and (node in rows or not torch.equal(row, blank)):
                        rows[node] = row.clone()
                store[name] = held[:0].copy() if isinstance(held, np.ndarray) else held[:0].clone()
        self.ids = []

    def bytes_per_node(self, node_states: Stores) -> int:
        """What a node's rows take. One that never leaves its blank, such as a mask, takes none."""
        return sum(
            held.itemsize * math.prod(held.shape[1:])
            for key, store in node_states.items()
            for name, held in store.items()
            if self.away.get(key, {}).get(name)
        )

    def _blank(self, key: str, name: str, held: Any) -> Tensor:
        if name in self.blanks.get(key, {}):
            return self.blanks[key][name]
        return _on_host(held[:0]).new_zeros(held.shape[1:])


def _on_host(held: Any) -> Tensor:
    return torch.tensor(held.copy()) if isinstance(held, np.ndarray) else held.detach().cpu()
