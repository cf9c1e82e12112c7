"""The callback that tests the replicas."""

from typing import cast

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.tensors import require_finite, to_numpy
from airfl_lightning.learning.evaluation import drift, evaluate
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.reporting import publish


class ReplicaTester(Callback):
    """Logs a `FederatedModel`'s drift every round, and its test results every `every` rounds.

    Step r describes the replicas after r updates, so step 0 has the untrained network.
    """

    def __init__(self, every: int = 1) -> None:
        check_count("test_every", every)
        self.every = every

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, round = cast(FederatedModel, pl_module), trainer.global_step
        drifts = to_numpy(model.shard.gather(drift(model.replicas, model.shard)))
        publish(trainer, round, {"drift": float(drifts.mean())}, {"drift": drifts})
        if round % self.every == 0:
            publish(trainer, round, *self.measure(trainer))

    def measure(self, trainer: Trainer) -> tuple[dict[str, float], dict[str, Real]]:
        """Test now: the figures for the system, and those for each node."""
        model = cast(FederatedModel, trainer.lightning_module)
        shards = trainer.datamodule.local_shards  # type: ignore[attr-defined]
        results = evaluate(
            model.replicas,
            shards.test_inputs,
            shards.test_targets,
            model.plan,
            model.seed,
            model.task,
        )
        per_node = {name: to_numpy(model.shard.gather(v)) for name, v in results.items()}
        require_finite(per_node["loss"], trainer.global_step, "test loss")
        metrics = {name: float(values.mean()) for name, values in per_node.items()}
        if (accuracy := per_node.get("accuracy")) is not None:
            metrics["accuracy"] = float(np.round(accuracy.mean(), 12))
            metrics["accuracy_worst"] = float(accuracy.min())
            metrics["accuracy_best"] = float(accuracy.max())
        return metrics, per_node
