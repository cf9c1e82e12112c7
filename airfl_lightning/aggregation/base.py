"""The aggregator interface: K local gradients in, K estimates of the global gradient out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from airfl_lightning.aggregation.attacking import attacked
from airfl_lightning.aggregation.attacks import Attack
from airfl_lightning.aggregation.gradients import Aggregate, LocalGradients, row_statistics
from airfl_lightning.aggregation.run_state import RunState
from airfl_lightning.core.arrays import Layout
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.precision import float32_products
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import mean_square_distance, require_finite, to_numpy
from airfl_lightning.wireless import ChannelModel, Design, Radio, Solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.ledger import COSTS
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.oracle import Oracle


class Aggregator(ABC):
    """Implement `aggregate`, and call the object. State belongs in `gradients.context`."""

    #: Whether `aggregate` is right when it is given only one rank's nodes.
    shardable: ClassVar[bool] = False
    #: Whether its costs include `radio.pilots` and `radio.control_bits`, as a scheme's do.
    pays_overheads: ClassVar[bool] = False
    #: Options of its parts that it has no use for, which the command line then refuses.
    unused_options: ClassVar[tuple[str, ...]] = ()
    #: The metrics that a run adds up as `total_` columns, if `aggregate` reports them.
    totalled: ClassVar[tuple[str, ...]] = COSTS
    #: Assign one to have it act on every round, before `aggregate` sees the gradients.
    attack: Attack | None = None

    @abstractmethod
    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        """Give each node its estimate of the global gradient."""

    def check(self, num_nodes: int, rounds: int) -> None:
        """Refuse, before the first round, a run that could not finish."""
        radio = getattr(self, "radio", None)
        if (
            isinstance(radio, Radio)
            and (radio.pilots or radio.control_bits)
            and not self.pays_overheads
        ):
            raise InputError(
                f"`aggregator` {type(self).__name__} reports its own costs, so `pilots` and "
                "`control_bits` would go unpaid. Make it a Scheme, or add them to its costs and "
                "set pays_overheads = True."
            )

    @property
    def run_state(self) -> RunState:
        """What it and its members remember of the run. Round 1 starts it afresh."""
        # Made on first use, since a subclass need not call our constructor.
        if "_run_state" not in vars(self):
            vars(self)["_run_state"] = RunState()
        state: RunState = vars(self)["_run_state"]
        return state

    @property
    def run_seed(self) -> int:
        """The run's seed, or outside a run its own."""
        return getattr(self, "seed", 0) if self.run_state.seed is None else self.run_state.seed

    @property
    def is_private(self) -> bool:
        """Whether it logs a privacy account, so that nodes must share no statistic of data."""
        return False

    @property
    def follows_server(self) -> bool:
        """Whether its downlink steers each node to the server's model, as under plain SGD."""
        return False

    @property
    def server_model(self) -> Literal["own", "shared"] | None:
        """Whether its server can keep a model of its own, or has the very model of the nodes."""
        return None

    def members(self) -> dict[str, Any]:
        """The objects that may have state, by role."""
        kinds = {"design": Design, "channel": ChannelModel, "solver": Solver, "attack": Attack}
        parts = {role: getattr(self, role, None) for role in kinds}
        return {"aggregator": self} | {r: p for r, p in parts.items() if isinstance(p, kinds[r])}

    def tune_in(self, context: Context) -> None:  # noqa: B027 (optional to override)
        """Give a round's first context its link, if the aggregator has a radio."""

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

    def resynchronise(self, bits: int) -> dict[str, float]:
        """What its downlink spends after the latest round on handing out the server's model."""
        raise NotImplementedError

    def check_second_vector(self) -> None:
        """Refuse a local rule that shares a vector, unless there are links to carry it."""
        raise InputError(
            f"`local` sends a second vector, but `aggregator` {type(self).__name__} has no links "
            "to carry it. Make it a Scheme."
        )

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
        ids: ArrayLike | None = None,
        layout: Layout | None = None,
        second: Tensor | None = None,
        trusted: Callable[[], Tensor] | None = None,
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
            ids: Who the K nodes are, for `node_state` to follow; 0 to K - 1 by default.
            layout: The name and shape of each tensor in a gradient; one vector by default.
            second: `[K, m]`, to be averaged too. It takes the links, but no codec or server.
            trusted: Gives the gradient `[d]` of the server's own data, if it has any.
        """
        local = _describe(gradients, round, weights, shard, overwrite)
        self.check_ranks(local.shard.world_size)
        if second is not None:
            self.check_second_vector()
        state, size = self.run_state, len(local.exact)
        facts = Context(
            round=round,
            size=size,
            weights=local.weights,
            lr=lr,
            shard=local.shard,
            seed=self.run_seed,
            momentum=momentum,
            total_weight=float(np.sum(weights)) if state.population and weights is not None else 1,
            ids=_checked_ids(ids, local.shard.num_nodes),
            layout=_checked_layout(layout, size),
            device=gradients.device,
            _oracle=Oracle(truth=local.exact),
        )
        context = state.open_round(self, facts).open(Key("aggregator"), self)
        context._trusted = trusted
        if self.attack is not None:
            everyone = local.shard.num_nodes if ids is None else None
            self._check_attack(self.attack, state.population or everyone)
        with context.seeded_globals():
            self.tune_in(context)
            if self.attack is not None:
                local = attacked(self.attack, local, context)
            result = self.aggregate(replace(local, context=context, second=second))
        if not isinstance(result, Aggregate):
            raise context.fault(f"must return an Aggregate, not {type(result).__name__}")
        if result.estimates.shape != gradients.shape:
            raise context.fault(
                f"returned estimates of shape {tuple(result.estimates.shape)} "
                f"for gradients of shape {tuple(gradients.shape)}"
            )
        if second is not None:
            result.metrics["shared_mse"] = _second_error(second, result, context)
        errors = to_numpy(local.shard.gather(mean_square_distance(result.estimates, local.exact)))
        require_finite(errors, round, f"estimate from {context.label}")
        result.metrics["gradient_mse"] = float(errors.mean())
        result.per_node["gradient_mse"] = errors
        state.close_round(context, local.values, result)
        return result

    def _check_attack(self, attack: Attack, num_nodes: int | None) -> None:
        attack.check(self, num_nodes)
        if attack.relabels and not self.run_state.is_relabelled:
            raise InputError(
                f"`attack` {type(attack).__name__} changes the attackers' data, so it needs a "
                "Trainer with AirCompCallback and FederatedData."
            )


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
    weights.flags.writeable = False
    deviations, means = row_statistics(gradients, shard)
    require_finite(deviations + means, round, "gradient")
    exact = shard.sum(gradients.new_tensor(weights[shard.rows]) @ gradients)
    values = gradients.detach() if overwrite else gradients.clone()
    return LocalGradients(values, weights, means, deviations, exact, round, shard)


def _second_error(sent: Tensor, result: Aggregate, context: Context) -> float:
    if result.second is None:
        raise context.fault("has dropped the second vector that `local` sends")
    shard = context.shard
    exact = shard.sum(sent.new_tensor(context.weights[shard.rows]) @ sent)
    return float(shard.gather(mean_square_distance(result.second, exact)).mean())


def _checked_ids(ids: ArrayLike | None, num_nodes: int) -> NDArray[np.int64]:
    given = np.arange(num_nodes) if ids is None else np.array(ids)
    whole = given.dtype.kind in "iu" and given.shape == (num_nodes,)
    if not (whole and given.min() >= 0 and len(set(given.tolist())) == num_nodes):
        raise InputError(f"The ids must be {num_nodes} different whole numbers from 0.")
    given.flags.writeable = False
    return given


def _checked_layout(layout: Layout | None, size: int) -> Layout:
    if layout is not None and sum(math.prod(shape) for _, shape in layout) != size:
        raise InputError(f"The layout's shapes do not add up to a gradient's {size} entries.")
    return layout or (("values", (size,)),)


def _is_single_or_double(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float32, torch.float64)
