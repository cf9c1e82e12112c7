"""The LightningModule that owns the nodes' replicas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import digest
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.data import FederatedData, Shards
from airfl_lightning.learning.frozen import has_modes_at_rest
from airfl_lightning.learning.gradients import clip_per_node_, take_local_steps
from airfl_lightning.learning.local import SGD, Local
from airfl_lightning.learning.local_calls import LocalTraining
from airfl_lightning.learning.modules import State, copy_module, device_of
from airfl_lightning.learning.plan import plan_execution
from airfl_lightning.learning.preparation import prepare
from airfl_lightning.learning.recipe import Recipe
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.reporting import offer, publish
from airfl_lightning.learning.trials import Trial


class Cohort(NamedTuple):
    """The nodes that compute in a round, and their weights."""

    ids: NDArray[np.int64]
    weights: Real


class FederatedModel(LightningModule):
    """K replicas of one network. One epoch is one round, with one optimizer step.

    On its own each node learns alone; `AirCompCallback` turns that into federated learning.

    Args:
        network: Every node starts from a copy of it.
        data: The nodes' data, which also goes to `Trainer.fit`.
        recipe: How the nodes learn.
        seed: Selects the draws of random layers such as dropout.
        local: The rule of the nodes' steps; plain SGD by default.
    """

    replicas: Replicas

    def __init__(
        self,
        network: nn.Module,
        data: FederatedData,
        recipe: Recipe | None = None,
        seed: int = 0,
        local: Local | None = None,
    ) -> None:
        super().__init__()
        summary = data.describe()
        self.recipe = recipe or Recipe()
        self.seed = seed
        self.node_weights = summary.shard_sizes / summary.shard_sizes.sum()
        self.num_nodes = len(self.node_weights)
        self.shard = NodeShard(self.num_nodes)
        #: Set by a `CohortCallback`. The replicas and `shard` are then those of the cohort.
        self.cohort: Cohort | None = None
        #: Tensors with a row for each of this rank's nodes. Under a sampler they follow the ids.
        self.node_state: State = {}
        self.local = LocalTraining(local or SGD(), self.node_state)
        trial, self.task = prepare(network, data, self.recipe, seed)
        self.plan = plan_execution(trial, self.recipe.execution)
        self.has_modes_at_rest = has_modes_at_rest(network)
        self._penalties = self.recipe.make_penalties()
        # It holds the network until there are replicas.
        self._trial: Trial | None = trial
        self._gradients: State = {}
        self._constants: dict[str, str] = {}
        self._figures: dict[str, float] = {}

    def configure_model(self) -> None:
        """Make this rank's replicas only, now that the ranks, device and precision are known."""
        if (trial := self._trial) is None:
            return
        trainer = self.trainer
        device, is_double = trainer.strategy.root_device, trainer.precision == "64-true"
        mixed = device.type if trainer.precision == "bf16-mixed" else None
        if is_double or mixed or device != device_of(trial.network):  # Other kernels, other limits.
            moved = copy_module(trial.network).to(device, torch.float64 if is_double else None)
            dtype = torch.float64 if is_double else trial.call.dtype
            there = replace(
                trial, network=moved, call=replace(trial.call, dtype=dtype, autocast=mixed)
            )
            self.plan = plan_execution(there, self.recipe.execution)
        seats = len(self.cohort.ids) if self.cohort else self.num_nodes
        self.shard = NodeShard(seats, trainer.global_rank, trainer.world_size)
        self.replicas = Replicas(trial.network, len(self.shard.nodes), self.plan.constant).train()
        self._trial = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.recipe.make_optimizer(self.replicas.stacked)

    def replica(self, node: int) -> nn.Module:
        """A copy of node k's model, as a plain module in evaluation mode."""
        if self.cohort:
            raise InputError("Under a sampler only the server keeps a model: see `server_state`.")
        if self._trial or node not in self.shard.nodes:
            raise InputError(f"Node {node} has no replica in this process, or none before fit.")
        return self.replicas.extract(node - self.shard.nodes.start)

    def on_train_start(self) -> None:
        self._set_next_rate()
        self._constants = {name: digest(b) for name, b in self.replicas.constants.items()}

    def training_step(self, shards: Shards, batch_idx: int) -> Tensor:
        if not shards.ids:  # An empty cohort.
            self._figures = {"lr": self.recipe.lr_at(self.global_step + 1)}
            return torch.zeros(())
        round = self.global_step + 1
        lr = self.recipe.lr_at(round)
        if any(group["lr"] != lr for group in self.trainer.optimizers[0].param_groups):
            raise SimulationError(
                f"A callback or scheduler has changed the learning rate of round {round}. "
                "Use `schedule`, or a Recipe with its own lr_at, which the local steps follow too."
            )
        # Lightning's mixed precision covers this whole method, but is for the network alone.
        with torch.autocast(self.device.type, enabled=False):
            self._gradients, losses = take_local_steps(
                self.replicas,
                shards,
                self.plan,
                self.task,
                seed=self.seed,
                round=round,
                recipe=self.recipe,
                penalties=self._penalties,
                local=self.local,
            )
        self._check_constants()
        if self.recipe.clip_norm is not None:
            clip_per_node_(self._gradients, self.recipe.clip_norm)
        shares = (
            self.cohort.weights / self.cohort.weights.sum() if self.cohort else self.node_weights
        )
        local_loss = np.dot(shares, to_numpy(self.shard.gather(losses)))
        self._figures = {"local_loss": float(local_loss), "lr": lr}
        offer(self.trainer, self._figures)
        return losses.sum()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Hand over the gradients, which were taken a group of nodes at a time to save memory."""
        gradients, self._gradients = self._gradients, {}
        for name, weight in self.replicas.weights.items():
            weight.grad = gradients[name].to(weight.dtype) if name in gradients else None

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Free the gradients, so that testing and the next round reuse their memory."""
        if self.local.rule.shares and self.local.shared is None and not self.cohort:
            raise InputError(f"{self.local.label} needs an AirCompCallback to share its vector.")
        # Logged only now, since a budget may take the round back until its cost is known.
        publish(self.trainer, self.global_step, self._figures)
        self.zero_grad()
        self._set_next_rate()

    def _check_constants(self) -> None:
        for name, buffer in self.replicas.constants.items() if self._constants else ():
            if digest(buffer) != self._constants[name]:
                raise SimulationError(
                    f"The network's buffer {name} has changed. All nodes share it, because the "
                    "first calls left it alone. Write to it in every call, if only by adding 0."
                )

    def _set_next_rate(self) -> None:
        """Before the round begins, which is when callbacks such as LearningRateMonitor read it."""
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.recipe.lr_at(self.global_step + 1)
