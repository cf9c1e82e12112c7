"""Which edge nodes this process holds, and the few sums it shares with the other ranks.

One rank needs no torch, so that a study without training never waits for it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from airfl_lightning.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class NodeShard:
    """A contiguous block of the K nodes. With one rank, every exchange is the identity."""

    num_nodes: int
    rank: int = 0
    world_size: int = 1

    def __post_init__(self) -> None:
        if self.world_size > self.num_nodes:
            raise InputError(
                f"`devices` asks for {self.world_size} ranks, "
                f"but `num_nodes` gives only {self.num_nodes} nodes to share out."
            )

    @cached_property
    def nodes(self) -> range:
        """The indices of this rank's nodes."""
        start, stop = (self.num_nodes * r // self.world_size for r in (self.rank, self.rank + 1))
        return range(start, stop)

    @cached_property
    def rows(self) -> slice:
        """This rank's rows of an array over all nodes."""
        return slice(self.nodes.start, self.nodes.stop)

    def sum(self, partial: Tensor) -> Tensor:
        """Add a contiguous tensor up over the ranks, in place."""
        if self.world_size > 1:
            import torch

            torch.distributed.all_reduce(
                torch.view_as_real(partial) if partial.is_complex() else partial
            )
        return partial

    def gather(self, per_node: Tensor) -> Tensor:
        """Join each rank's `[its nodes, ...]` statistics into `[K, ...]`."""
        if self.world_size == 1:
            return per_node
        joined = per_node.new_zeros((self.num_nodes, *per_node.shape[1:]))
        joined[self.rows] = per_node
        return self.sum(joined)

    def share(self, value: T) -> list[T]:
        """Every rank's small Python value, in rank order."""
        values: list[Any] = [value] * self.world_size
        if self.world_size > 1:
            import torch

            torch.distributed.all_gather_object(values, value)
        return values
