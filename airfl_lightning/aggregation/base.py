"""The aggregator interface: K local gradients in, K estimates of the global gradient out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.aggregation.run_state import RunState
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.precision import float32_products
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import mean_square_distance, require_finite, to_numpy
from airfl_lightning.wireless import ChannelModel, Design, Radio, Solver
from airfl_lightning.wireless.context import Context, no_link
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.rates import Cost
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
        context: The aggregator's own state, log and random numbers.
    """

    values: Tensor
    weights: Real
    means: Real
    deviations: Real
    exact: Tensor
    round: int
    shard: NodeShard
    context: Context = field(default_factory=Context)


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
    """Implement `aggregate`, and call the object. State belongs in `gradients.context`."""

    #: Whether `aggregate` is right when it is given only one rank's nodes.
    shardable: ClassVar[bool] = False
    #: Options of its parts that it has no use for, which the command line then refuses.
    unused_options: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        """Give each node its estimate of the global gradient."""

    def check(self, num_nodes: int, rounds: int) -> None:  # noqa: B027 (optional to override)
        """Refuse, before the first round, a run that could not finish."""

    @property
    def run_state(self) -> RunState:
        """What it and its members remember of the run. Round 1 starts it afresh."""
        # Made on first use, since a subclass need not call our constructor.
        if "_run_state" not in vars(self):
            vars(self)["_run_state"] = RunState()
        state: RunState = vars(self)["_run_state"]
        return state

    @property
    def is_private(self) -> bool:
        """Whether it logs a privacy account, so that nodes must share no statistic of data."""
        return False

    @property
    def follows_server(self) -> bool:
        """Whether its downlink steers each node to the server's model, as under plain SGD."""
        return False

    def members(self) -> dict[str, Any]:
        """The objects that may have state, by role."""
        kinds = {"design": Design, "channel": ChannelModel, "solver": Solver}
        parts = {role: getattr(self, role, None) for role in kinds}
        return {"aggregator": self} | {r: p for r, p in parts.items() if isinstance(p, kinds[r])}

    def round_link(self, num_nodes: int, round: int) -> Link:
        """What `context.link` gives."""
        return no_link()

    def in_si_units(self, channel_uses: float | None, energy: float | None) -> dict[str, float]:
        """Airtime and energy as `seconds` and `joules`, if it has a radio with a bandwidth."""
        radio = getattr(self, "radio", None)
        if channel_uses is None or energy is None or not isinstance(radio, Radio):
            return {}
        converted = radio.seconds_and_joules(channel_uses, energy) or ()
        return dict(zip(("seconds", "joules"), converted, strict=False))

    def check_resynchronisation(self, plain_sgd: bool = True) -> None:
        """Refuse `resync_every`, unless replicas drift and its downlink can make up for that."""
        raise InputError(
            "`resync_every` needs `aggregator` AirComp, or another Scheme: "
            f"{type(self).__name__} has no downlink to hand out the server's model."
        )

    def resynchronise(self, bits: int, num_nodes: int, round: int) -> Cost:
        """What its downlink spends on handing all nodes the server's model."""
        raise NotImplementedError

    def check_ranks(self, world_size: int) -> None:
        """Refuse several ranks unless this aggregator was written for them."""
        if world_size > 1 and not self.shardable:
            raise InputError(
                f"`aggregator` {type(self).__name__} does not set shardable = True, "
                "so it needs `devices` 1."
            )

    @torch.no_grad()
    @float32_products()
    def __call__(
        self,
        gradients: Tensor,
        round: int,
        weights: ArrayLike | None = None,
        *,
        shard: NodeShard | None = None,
        overwrite: bool = False,
        lr: float = 1.0,
        momentum: float = 0.0,
    ) -> Aggregate:
        """Aggregate one round, and measure the real error that each node is left with.

        Args:
            gradients: `[K, d]`, in single or double precision on any device.
            round: The round, from 1. It selects the channels and the noise.
            weights: Each node's number of samples, or any multiple; equal by default.
            shard: Which of the K nodes `gradients` holds, if not all.
            overwrite: Allow the estimates to reuse the memory of `gradients`.
            lr: This round's learning rate, for stages that follow a schedule.
            momentum: That of the nodes' optimizer, if it is SGD.
        """
        local = _describe(gradients, round, weights, shard, overwrite)
        self.check_ranks(local.shard.world_size)
        context = self.run_state.open_round(self, local, lr, momentum)
        with self.run_state.running(context, self):
            result = self.aggregate(replace(local, context=context))
        if not isinstance(result, Aggregate):
            raise context.fault(f"must return an Aggregate, not {type(result).__name__}")
        if result.estimates.shape != gradients.shape:
            raise context.fault(
                f"returned estimates of shape {tuple(result.estimates.shape)} "
                f"for gradients of shape {tuple(gradients.shape)}"
            )
        errors = to_numpy(local.shard.gather(mean_square_distance(result.estimates, local.exact)))
        require_finite(errors, round, f"estimate from {context.label}")
        result.metrics["gradient_mse"] = float(errors.mean())
        result.per_node["gradient_mse"] = errors
        self.run_state.close_round(result)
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
