"""The callback that replaces each node's local gradient with the global one it receives.

A round is one optimizer step:

1. The module leaves each node's gradient in `.grad`, as a row of a `[nodes, ...]` tensor.
2. `on_before_optimizer_step` joins them into one `[nodes, d]` matrix and calls the aggregator.
3. It puts what each node received back into `.grad`, and Lightning steps the optimizer.
4. `on_train_batch_end` resynchronises the nodes if that is due, and logs the round.
"""

import operator
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from airfl_lightning.aggregation import Aggregate, Aggregator, AirComp
from airfl_lightning.core.errors import InputError, SimulationError, check_count
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.learning.clock import Clock
from airfl_lightning.learning.guards import (
    check_node_axis,
    check_optimizers,
    check_trainer,
    is_plain_sgd,
)
from airfl_lightning.learning.local_calls import LocalTraining
from airfl_lightning.learning.matrix import give_gradients, take_gradients
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.modules import State
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.reporting import publish
from airfl_lightning.learning.robustness import relabel_attackers, trusted_gradient
from airfl_lightning.learning.server_buffers import mean_buffers
from airfl_lightning.learning.server_replica import ServerReplica

_TOTALLED = (*Aggregator.totalled, "compute_seconds", "compute_joules")


class AirCompCallback(Callback):
    """Makes every optimizer step a round of federated learning, and logs it.

    It works with any module whose trainable parameters have a leading node axis and whose loss
    is the *sum* of the nodes' losses. Parameters that get no gradient are not sent. The Trainer
    may come from `pytorch_lightning` or from `lightning.pytorch`.

    Args:
        aggregator: How the gradients travel; the paper's system by default.
        num_nodes: K, unless the module has a `num_nodes` attribute.
        node_weights: The nodes' data set sizes, unless the module has `node_weights`. Else equal.
        resync_every: Every so many rounds, broadcast the server's own model to all nodes.
        clock: How long the nodes compute, if that counts.
    """

    def __init__(
        self,
        aggregator: Aggregator | None = None,
        num_nodes: int | None = None,
        node_weights: ArrayLike | None = None,
        resync_every: int | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.aggregator = aggregator or AirComp()
        if resync_every is not None:
            check_count("resync_every", resync_every)
            # The optimizer is not known yet, so this refuses only what none would allow.
            self.aggregator.check_resynchronisation(plain_sgd=False)
        self.num_nodes = num_nodes
        self.node_weights = node_weights
        self.resync_every = resync_every
        self.clock = clock
        if clock and getattr(self.aggregator, "uses_radio", False):
            self._require_bandwidth()
        #: Is given the aggregator and a round's arguments, and makes the call.
        self.call_aggregator: Callable[..., Aggregate] = operator.call
        #: Sees a round's metrics before they are logged, and may raise to prevent that.
        self.approve: Callable[[Mapping[str, float]], None] | None = None
        self._totals = dict.fromkeys(_TOTALLED, 0.0)
        self._server: ServerReplica | None = None
        self._checkpoint: dict[str, Any] | None = None
        self._report: tuple[dict[str, float], dict[str, Any]] | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_trainer(trainer)
        num_nodes = self.num_nodes or getattr(pl_module, "num_nodes", None)
        if num_nodes is None:
            raise InputError("AirCompCallback needs num_nodes, as an argument or on the module.")
        self._shard = NodeShard(num_nodes, trainer.global_rank, trainer.world_size)
        self._weights = self.node_weights
        if self._weights is None:
            self._weights = getattr(pl_module, "node_weights", None)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        check_optimizers(trainer)
        check_node_axis(pl_module, len(self._shard.nodes))
        plain_sgd = is_plain_sgd(trainer.optimizers[0])
        if self.resync_every is not None:
            self.aggregator.check_resynchronisation(plain_sgd)
        # Such a downlink works out where plain SGD would take the nodes, not where they are.
        self._measures_tracking = self.aggregator.follows_server and not plain_sgd
        self.aggregator.run_state.needs_server_estimate = self._needs_server
        if (attack := self.aggregator.attack) and attack.relabels:
            state = self.aggregator.run_state
            state.is_relabelled = relabel_attackers(attack, trainer, self.aggregator.run_seed)
        saved, self._checkpoint = self._checkpoint, None
        if trainer.global_step == 0:
            self._totals, self._server = dict.fromkeys(_TOTALLED, 0.0), None
        has_past = trainer.global_step == 0 or (saved is not None and saved["server"] is not None)
        is_tested = isinstance(pl_module, FederatedModel) and self.aggregator.server_model == "own"
        if self._server is None and (self._needs_server or (is_tested and has_past)):
            self._server = ServerReplica(trainer.optimizers[0])
        if saved is not None:
            if self._server is not None and saved["server"] is not None:
                self._server.load_state_dict(saved["server"])
            ranks = saved.get("ranks", [])
            self.aggregator.run_state.load(self.aggregator, ranks, self._shard, pl_module.device)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        if self._report is not None:
            raise SimulationError("AirCompCallback needs exactly one optimizer step in a batch.")
        parameters = self._sent_parameters(pl_module)
        settings = optimizer.param_groups[0]
        local = getattr(pl_module, "local", None)
        second = local.second if isinstance(local, LocalTraining) else None
        result = self.call_aggregator(
            self.aggregator,
            take_gradients(parameters),
            trainer.global_step + 1,
            self._weights,
            shard=self._shard,
            overwrite=True,
            lr=float(settings["lr"]),
            layout=gradient_layout(pl_module, parameters),
            momentum=float(settings.get("momentum", 0)),
            second=second,
            trusted=self._trusted(trainer, parameters),
        )
        if isinstance(local, LocalTraining):
            local.shared = result.second
        # Fused kernels read their gradients as dense memory, whatever the strides say.
        fused = any(group.get("fused") for group in optimizer.param_groups)
        give_gradients(parameters, result.estimates, dense=fused)
        if result.server_estimate is None:
            if self._needs_server:
                raise InputError("`resync_every` needs a design that sets server_combiner.")
            self._server = None
        elif self._server is not None:
            self._server.step(parameters, result.server_estimate)
        self._report = result.metrics, result.per_node

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._report is None:
            return
        (metrics, per_node), self._report = self._report, None
        round = trainer.global_step
        if self._server is not None and self.resync_every and round % self.resync_every == 0:
            bits = self._server.overwrite_nodes()
            for name, spent in self.aggregator.resynchronise(bits).items():
                metrics[name] += spent
        if self._server is not None and self._measures_tracking:
            errors = per_node["tracking_error"] = to_numpy(
                self._shard.gather(self._server.errors())
            )
            metrics["tracking_error"] = float(errors.mean())
        metrics = metrics | self._computing(round)
        metrics |= self._add_up_costs(metrics)
        if self.approve:
            self.approve(metrics)
        publish(trainer, round, metrics, per_node)

    @property
    def shares_model(self) -> bool:
        """Whether the server's weights are the nodes' own, as under an ideal downlink."""
        return self._server is None and self.aggregator.server_model == "shared"

    def server_state(self, model: FederatedModel) -> State | None:
        """The server's weights and the nodes' mean buffers, if it has a model. For all ranks."""
        stacked = model.replicas.weights
        if self._server is not None:
            weights = self._server.weights(stacked)
        elif self.shares_model:
            weights = {name: rows.detach()[0] for name, rows in stacked.items()}
        else:
            return None
        return weights | mean_buffers(model.replicas.statistics, model.node_weights, model.shard)

    def state_bytes(self, rounds: int) -> int:
        """The memory of the scheme's state in a run of so many rounds, as far as it is known."""
        return self.aggregator.run_state.nbytes

    def state_dict(self) -> dict[str, Any]:
        """`ranks` lists the aggregator's state on each rank; here, on this one alone."""
        started = hasattr(self, "_shard")
        return {
            "totals": dict(self._totals),
            "server": self._server and self._server.state_dict(),
            "ranks": [self.aggregator.run_state.save(self.aggregator, self._shard)]
            if started
            else [],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The rest waits for `on_train_start`, when the optimizer and the device are known."""
        self._totals = dict(state_dict["totals"])  # A total without a past is never begun.
        self._server, self._checkpoint = None, state_dict

    @property
    def _needs_server(self) -> bool:
        return self.resync_every is not None or self._measures_tracking

    def _trusted(self, trainer: Trainer, sent: list[Tensor]) -> Callable[[], Tensor] | None:
        """Works out the gradient of the server's own samples, if a stage asks for it."""
        shards = getattr(getattr(trainer, "datamodule", None), "local_shards", None)
        model, samples = trainer.lightning_module, getattr(shards, "trusted", None)
        if samples is None or not isinstance(model, FederatedModel):
            return None
        layout = gradient_layout(model, sent)
        return cache(lambda: trusted_gradient(model, self.server_state(model), samples, layout))

    def _computing(self, round: int) -> dict[str, float]:
        """What it takes until the slowest node has its gradient."""
        if self.clock is None:
            return {}
        if self.clock.compute.deadline_s is not None:
            raise InputError("`deadline_s` needs a CohortCallback, whose nodes can miss a round.")
        nodes = self._shard.num_nodes
        return self.clock.wait(round, np.arange(nodes), np.ones(nodes)).figures

    def _require_bandwidth(self) -> None:
        if not self.aggregator.in_si_units(1, 1):
            raise InputError("`cycles_per_sample` needs `bandwidth_hz`, to add the airtime to it.")

    def _add_up_costs(self, metrics: dict[str, float]) -> dict[str, float]:
        """Add the round's airtime and energy to the totals. Returns those, and both in SI units."""
        spent = {name: metrics[name] for name in self._totals if name in metrics}
        for name, amount in spent.items():
            self._totals[name] += amount
        totals = {name: self._totals[name] for name in spent}
        totals |= self.aggregator.in_si_units(totals.get("channel_uses"), totals.get("energy"))
        figures = self.aggregator.in_si_units(spent.get("channel_uses"), spent.get("energy"))
        if self.clock:
            if spent.get("channel_uses"):
                self._require_bandwidth()
            for unit in ("seconds", "joules"):
                figures[unit] = figures.get(unit, 0.0) + spent[f"compute_{unit}"]
                totals[unit] = totals.get(unit, 0.0) + totals[f"compute_{unit}"]
        return figures | {f"total_{name}": amount for name, amount in totals.items()}

    def _sent_parameters(self, module: LightningModule) -> list[Tensor]:
        trainable: list[Tensor] = [p for p in module.parameters() if p.requires_grad]
        # A branch of the network may be used by another rank's nodes only.
        used = self._shard.share([parameter.grad is not None for parameter in trainable])
        sent = [
            p for p, flags in zip(trainable, zip(*used, strict=True), strict=True) if any(flags)
        ]
        if not sent:
            raise SimulationError("No parameter has a gradient, so the nodes have nothing to send.")
        return sent


def gradient_layout(
    module: LightningModule, sent: list[Tensor]
) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Each sent parameter's name and one node's shape."""
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    for replicas in (part for part in module.children() if isinstance(part, Replicas)):
        names |= {id(parameter): name for name, parameter in replicas.weights.items()}
    return tuple((names[id(parameter)], tuple(parameter.shape[1:])) for parameter in sent)
