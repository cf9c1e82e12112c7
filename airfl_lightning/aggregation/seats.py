"""Keeping each row of `node_state` with its node while the round's nodes change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless.memory import Stores


class Seats:
    """Who has the rows of `node_state`, and the rows of those who have left.

    Attributes:
        ids: The nodes of the latest round.
        away: By key, name and id. Every rank holds them all, in the host's memory.
    """

    def __init__(self, ids: Sequence[int] = (), away: dict[str, Any] | None = None) -> None:
        self.ids, self.away = list(ids), away or {}

    def take(self, ids: list[int], node_states: Stores, shard: NodeShard) -> None:
        """Put the rows of these nodes in `node_states`. A node that is new gets zeros."""
        if self.ids and ids != self.ids:
            self.away = {
                key: {name: self._swap(key, name, store, ids, shard) for name in store}
                for key, store in node_states.items()
            }
        self.ids = ids

    def _swap(
        self, key: str, name: str, store: dict[str, Any], ids: list[int], shard: NodeShard
    ) -> dict[int, Any]:
        held, rows = store[name], self.away.get(key, {}).get(name, {})
        is_numpy = isinstance(held, np.ndarray)
        leaving = torch.cat(shard.share(torch.tensor(held.copy()) if is_numpy else held.cpu()))
        rows.update((node, row.clone()) for node, row in zip(self.ids, leaving, strict=True))
        blank = torch.zeros_like(leaving[0])
        seated = torch.stack([rows.pop(node, blank) for node in ids][shard.rows])
        store[name] = seated.numpy() if is_numpy else seated.to(held.device)
        return dict(rows)
