"""The callback that tests the replicas."""

from typing import cast

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.tensors import require_finite, to_numpy
from airfl_lightning.data import Shards
from airfl_lightning.learning.evaluation import choose_test_samples, drift, evaluate
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.monitors import offer_test
from airfl_lightning.learning.reporting import publish


class ReplicaTester(Callback):
    """Logs a `FederatedModel`'s drift every round, and its test results every `every` rounds.

    Step r describes the replicas after r updates, so step 0 has the untrained network. With
    `samples`, each replica is tested on that many of its own, drawn anew every round.
    """

    def __init__(self, every: int = 1, samples: int | None = None) -> None:
        check_count("test_every", every)
        if samples is not None:
            check_count("test_samples", samples, minimum=2)
        self.every, self.samples = every, samples
        self._tested: list[str] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, round = cast(FederatedModel, pl_module), trainer.global_step
        drifts = to_numpy(model.shard.gather(drift(model.replicas, model.shard)))
        publish(trainer, round, {"drift": float(drifts.mean())}, {"drift": drifts})
        if is_due := round % self.every == 0:
            metrics, per_node = self.measure(trainer, self.samples)
            publish(trainer, round, metrics, per_node)
            self._tested = list(metrics)
        offer_test(trainer, self._tested, is_fresh=is_due)

    def has_tested_in_full(self, trainer: Trainer) -> bool:
        """Whether the present round's logged figures are those of the whole test set."""
        is_sampled = self.samples is not None and self.samples < len(_shards(trainer).test_targets)
        return trainer.global_step % self.every == 0 and not is_sampled

    def measure(
        self, trainer: Trainer, samples: int | None = None
    ) -> tuple[dict[str, float], dict[str, Real]]:
        """Test now, by default in full: the figures for the system, and those for each node."""
        model, shards = cast(FederatedModel, trainer.lightning_module), _shards(trainer)
        available, chosen = len(shards.test_targets), None
        if samples is not None and samples < available:
            chosen = choose_test_samples(
                available, samples, shards.nodes, model.seed, trainer.global_step
            ).to(model.device)
        results = evaluate(
            model.replicas,
            shards.test_inputs,
            shards.test_targets,
            model.plan,
            model.seed,
            model.task,
            chosen,
        )
        per_node = {name: to_numpy(model.shard.gather(v)) for name, v in results.items()}
        require_finite(per_node["loss"], trainer.global_step, "test loss")
        metrics = {name: float(values.mean()) for name, values in per_node.items()}
        if (accuracy := per_node.get("accuracy")) is not None:
            metrics["accuracy"] = float(np.round(accuracy.mean(), 12))
            if chosen is None:  # Else the extremes would mostly tell the luck of the draw.
                metrics["accuracy_worst"] = float(accuracy.min())
                metrics["accuracy_best"] = float(accuracy.max())
        if self.samples is not None:
            metrics["test_samples"] = available if chosen is None else chosen.shape[1]
        return metrics, per_node


def _shards(trainer: Trainer) -> Shards:
    return cast(Shards, trainer.datamodule.local_shards)  # type: ignore[attr-defined]
