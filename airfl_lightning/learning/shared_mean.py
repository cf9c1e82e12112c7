"""The server's mean of a vector that all nodes keep, when only a cohort sends in each round."""

from dataclasses import dataclass

from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import mean_square_distance


@dataclass
class SharedMean:
    """The senders report how their vectors have changed, and the server adds that up.

    Attributes:
        heard: The server's mean `[d]`, with the errors of all trips so far.
        exact: The true mean, to measure against.
    """

    heard: Tensor
    exact: Tensor

    def restart(self) -> None:
        """Forget the past, before all nodes send their whole vectors."""
        self.heard, self.exact = 0 * self.heard, 0 * self.exact

    def to_send(self, changes: Tensor, shares: Real, weights: Real, shard: NodeShard) -> Tensor:
        """Rows whose mean by the senders' `weights` is the change of the mean by data `shares`."""
        self.exact = self.exact + shard.sum(changes.new_tensor(shares[shard.rows]) @ changes)
        return changes * changes.new_tensor(shares / weights * weights.sum())[shard.rows, None]

    def add(self, estimate: Tensor) -> None:
        """Take the server's estimate of the mean of those rows."""
        self.heard = self.heard + estimate

    def error(self, copies: Tensor, shard: NodeShard) -> float:
        """The mean squared error of a cohort's copies."""
        return float(shard.gather(mean_square_distance(copies, self.exact)).mean())
