"""A round's input and its output."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import row_moments, to_numpy
from airfl_lightning.wireless.context import Context


@dataclass(frozen=True)
class LocalGradients:
    """One round's input.

    Attributes:
        values: This rank's gradients, `[its nodes, d]`. The aggregator may overwrite them.
        weights: All K nodes' shares of the global gradient; they sum to one.
        means: The mean entry of all K gradients.
        deviations: The population deviation of all K gradients.
        exact: The true global gradient `[d]`, against which errors are measured. Under an attack
            it is the honest nodes'.
        round: The round, from 1.
        shard: Which nodes `values` holds.
        context: The aggregator's own state, log and random numbers.
        second: Further vectors `[its nodes, m]`, whose mean the nodes need too. Read-only.
    """

    values: Tensor
    weights: Real
    means: Real
    deviations: Real
    exact: Tensor
    round: int
    shard: NodeShard
    context: Context = field(default_factory=Context)
    second: Tensor | None = None


@dataclass
class Aggregate:
    """One round's output.

    Attributes:
        estimates: The global gradient as each of this rank's nodes receives it.
        metrics: Figures for the whole system, such as `mse`, `channel_uses` and `energy`.
        per_node: Figures with one value for each of the K nodes.
        server_estimate: The server's own estimate `[d]`, if it has one.
        second: Each node's estimate of the mean of the second vectors, if there were any.
    """

    estimates: Tensor
    metrics: dict[str, float] = field(default_factory=dict)
    per_node: dict[str, Real] = field(default_factory=dict)
    server_estimate: Tensor | None = None
    second: Tensor | None = None


def row_statistics(values: Tensor, shard: NodeShard) -> Real:
    """The population deviations and the means of all K nodes' vectors, `[2, K]`."""
    statistics = torch.stack(row_moments(values), dim=1)
    return to_numpy(shard.gather(statistics)).T
