"""The LightningModule that owns the nodes' replicas."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.data import FederatedData, Shards
from airfl_lightning.learning.gradients import Gradients, clip_per_node_, take_local_steps
from airfl_lightning.learning.preparation import prepare
from airfl_lightning.learning.recipe import Recipe
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.reporting import publish


class FederatedModel(LightningModule):
    """K replicas of one network. One epoch is one round, with one optimizer step.

    On its own each node learns alone; `AirCompCallback` turns that into federated learning.

    Args:
        network: Every node starts from a copy of it.
        data: The nodes' data, which also goes to `Trainer.fit`.
        recipe: How the nodes learn.
        seed: Selects the draws of random layers such as dropout.
    """

    replicas: Replicas

    def __init__(
        self, network: nn.Module, data: FederatedData, recipe: Recipe | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        summary = data.describe()
        self.recipe = recipe or Recipe()
        self.seed = seed
        self.node_weights = summary.shard_sizes / summary.shard_sizes.sum()
        self.num_nodes = len(self.node_weights)
        self.shard = NodeShard(self.num_nodes)
        self.plan, self.task = prepare(network, data, self.recipe, seed)
        self._penalties = self.recipe.make_penalties()
        # In a list, so that Lightning does not take it for a part of this module.
        self._unstacked = [network]
        self._gradients: Gradients | None = None

    def configure_model(self) -> None:
        """Make this rank's replicas only, now that the ranks are known."""
        if self._unstacked:
            self.shard = NodeShard(
                self.num_nodes, self.trainer.global_rank, self.trainer.world_size
            )
            self.replicas = Replicas(self._unstacked.pop(), len(self.shard.nodes))
            self.replicas.train()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.recipe.make_optimizer(self.replicas.stacked)

    def replica(self, node: int) -> nn.Module:
        """A copy of node k's model, as a plain module in evaluation mode."""
        if self._unstacked or node not in self.shard.nodes:
            raise InputError(f"Node {node} has no replica in this process, or none before fit.")
        return self.replicas.extract(node - self.shard.nodes.start)

    def training_step(self, shards: Shards, batch_idx: int) -> Tensor:
        round = self.global_step + 1
        lr = self.recipe.lr_at(round)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = lr
        self._gradients = _, parts, losses = take_local_steps(
            self.replicas,
            shards,
            self.plan,
            seed=self.seed,
            round=round,
            local_steps=self.recipe.local_steps,
            lr=lr,
            task=self.task,
            penalties=self._penalties,
        )
        if self.recipe.clip_norm is not None:
            clip_per_node_(parts, self.recipe.clip_norm)
        local_loss = np.dot(self.node_weights, to_numpy(self.shard.gather(losses)))
        publish(self.trainer, round, {"local_loss": float(local_loss), "lr": lr})
        return losses.sum()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Hand over the gradients, which were taken a group of nodes at a time to save memory."""
        assert self._gradients is not None
        for name, weight in self.replicas.weights.items():
            weight.grad = self._gradients.parts.get(name)

    def take_matrix(self, parameters: list[Tensor]) -> Tensor | None:
        """Give up the `[nodes, d]` matrix that the gradients were summed in, to save a copy.

        None if it does not hold just these parameters' gradients: some are unused, or another
        callback has replaced a `.grad`.
        """
        gradients, self._gradients = self._gradients, None
        if gradients is None or len(parameters) != len(self.replicas.stacked):
            return None
        is_whole = [id(p.grad) for p in parameters] == list(map(id, gradients.parts.values()))
        return gradients.matrix if is_whole else None

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Free the gradients, so that testing and the next round reuse their memory."""
        self._gradients = None
        self.zero_grad()
