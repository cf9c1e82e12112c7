"""The callback of a run in which only the server keeps a model, and a sampler chooses the nodes.

1. `on_train_epoch_start` chooses the cohort, and the downlink hands it the server's model.
2. The module takes the cohort's gradients.
3. `on_before_optimizer_step` sends up those that are ready, and the server takes its step.
"""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from airfl_lightning.aggregation import Aggregate, Aggregator, Sampler, Scheme
from airfl_lightning.aggregation.measuring import joined
from airfl_lightning.aggregation.seats import Seats
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import Shards
from airfl_lightning.learning.callback import AirCompCallback, gradient_layout
from airfl_lightning.learning.clock import Clock
from airfl_lightning.learning.matrix import split_like, take_gradients, zeros_for
from airfl_lightning.learning.model import Cohort, FederatedModel
from airfl_lightning.learning.modules import State
from airfl_lightning.learning.roster import Roster
from airfl_lightning.learning.server_buffers import as_if_from_server, mean_buffers
from airfl_lightning.learning.server_replica import ServerReplica
from airfl_lightning.learning.shared_mean import SharedMean


class CohortCallback(AirCompCallback):
    """Takes the place of `AirCompCallback` beside a `FederatedModel`, whose cohorts it chooses.

    Args:
        aggregator: A scheme. Its downlink carries the server's model.
        sampler: Who takes part.
        population: The number of all nodes.
        clock: How long they compute, if that counts.
    """

    has_cohorts = True
    aggregator: Scheme
    _server: ServerReplica

    def __init__(
        self, aggregator: Aggregator, sampler: Sampler, population: int, clock: Clock | None = None
    ) -> None:
        self.sampler, self.seats = sampler, sampler.size or population
        if self.seats > population:
            raise InputError(f"`sampler.size` {self.seats} is more than `num_nodes` {population}.")
        if not isinstance(aggregator, Scheme):
            raise InputError(
                f"`sampler` needs a Scheme: `aggregator` {type(aggregator).__name__} has no "
                "downlink to hand out the server's model."
            )
        why = "A cohort needs the server's model, so the analog downlink takes the relay's place."
        self.notice = why if aggregator.downlink.relays else ""
        aggregator.serve_cohorts(population)
        if sampler.uses_channels:
            aggregator.check_sounding()
        super().__init__(aggregator, population, clock=clock)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if not isinstance(pl_module, FederatedModel) or pl_module.num_nodes != self.num_nodes:
            raise InputError(f"CohortCallback needs a FederatedModel of {self.num_nodes} nodes.")
        self._model = pl_module
        self._shard = NodeShard(self.seats, trainer.global_rank, trainer.world_size)
        pl_module.cohort = Cohort(np.arange(self.seats), np.ones(self.seats))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, saved = self._model, self._checkpoint
        self.roster = Roster(self.sampler, self.aggregator, model.node_weights, model.seed)
        self._late: dict[int, Tensor] = {}
        first = dict(model.replicas.template.named_buffers())
        self._buffers = {name: first[name].clone() for name in model.replicas.statistics}
        self._lockers = Seats(away={"buffers": {name: {} for name in self._buffers}})
        self._lockers.blanks["buffers"] = {name: first[name].cpu() for name in self._buffers}
        self._kept: dict[str, State] = {
            "buffers": {name: rows[:0].clone() for name, rows in model.replicas.statistics.items()}
        }
        self._mean = None
        if model.local.rule.shares:
            zeros = zeros_for([rows[:1] for rows in model.replicas.stacked])[0]
            self._mean = (
                SharedMean(**_on_device(saved["mean"], model))
                if saved
                else SharedMean(zeros, zeros)
            )
        self.aggregator.run_state.clear()
        super().on_train_start(trainer, pl_module)
        if self.clock:
            self.clock.load_state_dict(saved["jobs"] if saved else {})
        if saved is not None:
            self.roster.load_state_dict(saved["roster"])
            self._lockers.away = saved["lockers"]
            self._kept = {key: _on_device(store, model) for key, store in saved["kept"].items()}
            self._late, self._buffers = (
                _on_device(saved["late"], model),
                _on_device(saved["buffers"], model),
            )

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, round = self._model, trainer.global_step + 1
        model.cohort = self._cohort = Cohort(
            *self.roster.call(round, busy=self.clock.jobs if self.clock else ())
        )
        ids = self._cohort.ids.tolist()
        self._figures = {"cohort": float(len(ids)), "mean_age": self.roster.mean_age(round)}
        self._transfers: list[Aggregate] = []
        if ids:
            model.shard = self._shared_out(len(ids))
            model.replicas.resize(len(model.shard.nodes))
            self._hand_out(round)
            self._lockers.take(ids, self._kept, model.shard)
            for name, rows in model.replicas.statistics.items():
                rows.copy_(self._kept["buffers"][name])
            model.node_state.update(self._kept.get("local", {}))
            if self._mean:
                self._reported = model.node_state.get(
                    model.local.rule.shares or "", self._mean.heard.new_zeros(())
                ).clone()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Shards, batch_idx: int
    ) -> None:
        shard = self._model.shard
        batch.ids, batch.nodes = self._cohort.ids[shard.rows].tolist(), shard.nodes

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        model, senders, round = self._model, self._cohort, trainer.global_step + 1
        gradients = take_gradients(list(model.replicas.stacked)) if len(senders.ids) else None
        if gradients is not None and (second := model.local.second) is not None:
            # Side by side, so that a late node's two vectors wait together.
            gradients = torch.cat([gradients, second - self._reported], dim=1)
        if self.clock:
            senders, gradients = self._wait(round, self.clock, gradients)
        if len(self._cohort.ids):
            self._see_off(senders)
        model.shard = self._shard
        if gradients is not None:
            self._send_up(round, senders, gradients, optimizer.param_groups[0])
        metrics, per_node = joined(self._transfers)
        self._transfers = []
        for name in metrics.keys() & self._figures.keys():
            raise SimulationError(f"`aggregator` logs {name}, which is already a column.")
        self._report = {"senders": len(senders.ids)} | metrics | self._figures, per_node

    def server_state(self, model: FederatedModel) -> State:
        return self._server.weights(model.replicas.weights) | self._buffers

    def state_bytes(self, rounds: int) -> int:
        """With the state of all the nodes that so many rounds can reach."""
        nodes = min(self._model.num_nodes, self.seats * rounds)
        held = self.aggregator.run_state.nbytes_with(nodes)
        held += nodes * self._lockers.bytes_per_node(self._kept)
        return held + sum(row.nbytes for row in self._late.values())

    def state_dict(self) -> dict[str, Any]:
        if not hasattr(self, "roster"):
            return super().state_dict()
        return super().state_dict() | {
            "roster": self.roster.state_dict(),
            "lockers": self._lockers.away,
            "kept": self._kept,
            "late": self._late,
            "buffers": self._buffers,
            "mean": self._mean and dict(vars(self._mean)),
            "jobs": self.clock.state_dict() if self.clock else {},
        }

    @property
    def _needs_server(self) -> bool:
        return True

    def _computing(self, round: int) -> dict[str, float]:
        return {}  # The round's figures have it already.

    @torch.no_grad()
    def _hand_out(self, round: int) -> None:
        """All nodes have the initial model, so the downlink carries the change since then."""
        model, replicas = self._model, self._model.replicas
        own = self._server.weights(replicas.weights)
        first = dict(replicas.template.named_parameters())
        change = torch.cat([(weight - first[name]).flatten() for name, weight in own.items()])
        change = change.to(torch.promote_types(change.dtype, torch.float32))
        stacked: list[Tensor] = list(replicas.stacked)
        settings = model.recipe.lr_at(round), gradient_layout(model, stacked)
        second = self._mean.heard if self._mean else None
        handed = self.aggregator.hand_out(
            change, round, self._cohort.ids, model.shard, *settings, second
        )
        if self._mean and handed.second is not None:
            model.local.shared = handed.second
            handed.metrics["shared_mse"] = self._mean.error(handed.second, model.shard)
        errors = split_like(handed.estimates.sub_(change), stacked)
        for rows, weight, error in zip(stacked, own.values(), errors, strict=True):
            torch.add(error.to(rows.dtype), weight, out=rows)
        handed.estimates = change[:0]  # Frees a replica's worth for each node.
        self._note(handed)

    def _wait(
        self, round: int, clock: Clock, gradients: Tensor | None
    ) -> tuple[Cohort, Tensor | None]:
        """The nodes whose updates are ready, and this rank's share of those updates."""
        arrived, weights, figures = clock.wait(round, *self._cohort)
        figures["compute_joules"] += self._figures.get("compute_joules", 0)
        self._figures |= figures
        began, senders = self._cohort.ids.tolist(), Cohort(np.array(arrived, np.int64), weights)
        if arrived == began:
            return senders, gradients
        ready = self._late
        if gradients is not None:
            ready = ready | dict(zip(began, self._model.shard.gather(gradients), strict=True))
        self._late = {n: self._late[n] if n in self._late else ready[n].clone() for n in clock.jobs}
        mine = arrived[self._shared_out(len(arrived)).rows] if arrived else []
        return senders, torch.stack([ready[node] for node in mine]) if mine else None

    def _see_off(self, senders: Cohort) -> None:
        """Put the cohort's buffers and state away. A dropped node's round never happened."""
        model, (ids, weights) = self._model, self._cohort
        counts = np.isin(ids, [*senders.ids, *self._late])
        before, after = self._kept["buffers"], model.replicas.statistics
        if after and counts.any():
            moved = as_if_from_server(model.replicas.template, before, after, self._buffers)
            self._buffers = mean_buffers(moved, weights * counts, model.shard)
        self._kept = {"buffers": dict(after), "local": dict(model.node_state)}
        self._lockers.leave(self._kept, model.shard, undone=set(ids[~counts].tolist()))

    def _send_up(
        self, round: int, senders: Cohort, gradients: Tensor, settings: dict[str, Any]
    ) -> None:
        parameters: list[Tensor] = list(self._model.replicas.stacked)
        shard, second = self._shared_out(len(senders.ids)), None
        if self._mean:
            gradients, second = (part.contiguous() for part in gradients.chunk(2, dim=1))
            if len(senders.ids) == len(self._cohort.ids) == self.num_nodes:
                self._mean.restart()  # As without a sampler, so that errors do not pile up.
                second = second + self._reported
            shares = self._model.node_weights[senders.ids]
            second = self._mean.to_send(second, shares, senders.weights, shard)
        result = self.call_aggregator(
            self.aggregator,
            gradients,
            round,
            senders.weights,
            shard=shard,
            overwrite=True,
            lr=float(settings["lr"]),
            layout=gradient_layout(self._model, parameters),
            momentum=float(settings.get("momentum", 0)),
            ids=senders.ids,
            second=second,
            trusted=self._trusted(self._model.trainer, parameters),
        )
        if self._mean and result.second is not None:
            self._mean.add(result.second[0])
            del result.metrics["shared_mse"]  # The column is for the copies that nodes have used.
        if result.server_estimate is None:
            raise InputError("`sampler` needs an `aggregator` that gives a server_estimate.")
        # Links estimate a mean, but the weights need not sum to one. A server stage got the sum.
        total = float(senders.weights.sum()) if self.aggregator.server is None else 1.0
        self._server.step(parameters, total * result.server_estimate)
        self._note(result)

    def _note(self, transfer: Aggregate) -> None:
        """Keep a transfer's figures. Late nodes compute on while it lasts."""
        self._transfers.append(transfer)
        if self.clock:
            spent = transfer.metrics["channel_uses"], transfer.metrics["energy"]
            joules = self.clock.let_pass(self.aggregator.in_si_units(*spent).get("seconds", 0.0))
            self._figures["compute_joules"] = self._figures.get("compute_joules", 0) + joules

    def _shared_out(self, nodes: int) -> NodeShard:
        """With fewer nodes than ranks, every rank does all of the work."""
        rank, ranks = self._shard.rank, self._shard.world_size
        return NodeShard(nodes, rank, ranks) if nodes >= ranks else NodeShard(nodes)


def _on_device(tensors: dict[Any, Tensor], model: FederatedModel) -> dict[Any, Tensor]:
    return {key: tensor.to(model.device) for key, tensor in tensors.items()}
