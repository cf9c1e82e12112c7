"""The aggregator interface: K local gradients in, K estimates of the global gradient out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.errors import InputError, SimulationError, check_count
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import mean_square_distance, require_finite, to_numpy
from airfl_lightning.wireless.transceivers import Real


@dataclass(frozen=True)
class LocalGradients:
    """One round's input.

    Attributes:
        values: This rank's gradients, `[its nodes, d]`. The aggregator may overwrite them.
        weights: All K nodes' shares of the global gradient; they sum to one.
        means: The mean entry of all K gradients.
        deviations: The population deviation of all K gradients.
        exact: The true global gradient `[d]`, against which errors are measured.
        round: The round, from 1.
        shard: Which nodes `values` holds.
    """

    values: Tensor
    weights: Real
    means: Real
    deviations: Real
    exact: Tensor
    round: int
    shard: NodeShard


@dataclass
class Aggregate:
    """One round's output.

    Attributes:
        estimates: The global gradient as each of this rank's nodes receives it.
        metrics: Figures for the whole system, such as `mse`, `channel_uses` and `energy`.
        per_node: Figures with one value for each of the K nodes.
        server_estimate: The server's own estimate `[d]`, if it has one.
    """

    estimates: Tensor
    metrics: dict[str, float] = field(default_factory=dict)
    per_node: dict[str, Real] = field(default_factory=dict)
    server_estimate: Tensor | None = None


class Aggregator(ABC):
    """Implement `aggregate`, and call the object. Keep no state, so that runs resume exactly."""

    #: Whether `aggregate` is right when it is given only one rank's nodes.
    shardable: ClassVar[bool] = False
    #: Options of its parts that it has no use for, which the command line then refuses.
    unused_options: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        """Give each node its estimate of the global gradient."""

    def check(self, num_nodes: int, rounds: int) -> None:  # noqa: B027 (optional to override)
        """Refuse, before the first round, a run that could not finish."""

    def check_ranks(self, world_size: int) -> None:
        """Refuse several ranks unless this aggregator was written for them."""
        if world_size > 1 and not self.shardable:
            raise InputError(
                f"`aggregator` {type(self).__name__} does not set shardable = True, "
                "so it needs `devices` 1."
            )

    @torch.no_grad()
    def __call__(
        self,
        gradients: Tensor,
        round: int,
        weights: ArrayLike | None = None,
        *,
        shard: NodeShard | None = None,
        overwrite: bool = False,
    ) -> Aggregate:
        """Aggregate one round, and measure the real error that each node is left with.

        Args:
            gradients: `[K, d]`, in single or double precision on any device.
            round: The round, from 1. It selects the channels and the noise.
            weights: Each node's number of samples, or any multiple; equal by default.
            shard: Which of the K nodes `gradients` holds, if not all.
            overwrite: Allow the estimates to reuse the memory of `gradients`.
        """
        local = _describe(gradients, round, weights, shard, overwrite)
        self.check_ranks(local.shard.world_size)
        result = self.aggregate(local)
        if result.estimates.shape != gradients.shape:
            raise SimulationError(
                f"{type(self).__name__} returned estimates of shape "
                f"{tuple(result.estimates.shape)} for gradients of shape {tuple(gradients.shape)}."
            )
        errors = to_numpy(local.shard.gather(mean_square_distance(result.estimates, local.exact)))
        require_finite(errors, round, "received estimate")
        result.metrics["gradient_mse"] = float(errors.mean())
        result.per_node["gradient_mse"] = errors
        return result


def _describe(
    gradients: Tensor, round: int, sizes: ArrayLike | None, shard: NodeShard | None, overwrite: bool
) -> LocalGradients:
    check_count("round", round)
    if gradients.ndim != 2 or 0 in gradients.shape or not _is_single_or_double(gradients):
        raise InputError(
            "Gradients must be a float32 or float64 tensor of shape [nodes, entries], "
            f"not {gradients.dtype} of shape {list(gradients.shape)}."
        )
    shard = shard or NodeShard(len(gradients))
    if len(gradients) != len(shard.nodes):
        raise InputError(f"Got {len(gradients)} gradients for {len(shard.nodes)} nodes.")
    weights = np.ones(shard.num_nodes) if sizes is None else np.asarray(sizes, dtype=np.float64)
    if weights.shape != (shard.num_nodes,) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise InputError(f"Weights must be {shard.num_nodes} positive numbers, one for each node.")
    weights = weights / weights.sum()
    statistics = torch.stack(torch.std_mean(gradients, dim=1, correction=0), dim=1)
    deviations, means = to_numpy(shard.gather(statistics)).T
    require_finite(deviations + means, round, "gradient")
    exact = shard.sum(gradients.new_tensor(weights[shard.rows]) @ gradients)
    values = gradients.detach() if overwrite else gradients.clone()
    return LocalGradients(values, weights, means, deviations, exact, round, shard)


def _is_single_or_double(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float32, torch.float64)
