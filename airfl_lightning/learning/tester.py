"""The callback that tests the replicas."""

from typing import cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import require_finite, to_numpy
from airfl_lightning.data import Shards
from airfl_lightning.learning.callback import AirCompCallback
from airfl_lightning.learning.evaluation import choose_test_samples, drift, evaluate
from airfl_lightning.learning.held_out import evaluate_own_samples, fairness
from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.monitors import offer_test
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.learning.reporting import publish

_ALONE = NodeShard(1)


class ReplicaTester(Callback):
    """Logs a `FederatedModel`'s drift every round, and its test results every `every` rounds.

    Step r describes the replicas after r updates, so step 0 has the untrained network. With
    `samples`, each replica is tested on that many of its own, drawn anew every round. Under a
    sampler only the server has a model, and the results are the server's.
    """

    def __init__(self, every: int = 1, samples: int | None = None) -> None:
        check_count("test_every", every)
        if samples is not None:
            check_count("test_samples", samples, minimum=2)
        self.every, self.samples = every, samples
        #: What `measure` gave at the latest test on the schedule.
        self.last_test: tuple[dict[str, float], dict[str, Real]] = {}, {}
        self._server: Replicas | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._server = None
        if trainer.global_step == 0:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, round = cast(FederatedModel, pl_module), trainer.global_step
        if model.cohort is None:
            drifts = to_numpy(model.shard.gather(drift(model.replicas, model.shard)))
            publish(trainer, round, {"drift": float(drifts.mean())}, {"drift": drifts})
        if is_due := round % self.every == 0:
            self.last_test = self.measure(trainer, self.samples)
            publish(trainer, round, *self.last_test)
        offer_test(trainer, list(self.last_test[0]), is_fresh=is_due)

    def has_tested_in_full(self, trainer: Trainer) -> bool:
        """Whether the present round's logged figures are those of the whole test set."""
        is_sampled = self.samples is not None and self.samples < len(_shards(trainer).test_targets)
        return trainer.global_step % self.every == 0 and not is_sampled

    def measure(
        self, trainer: Trainer, samples: int | None = None
    ) -> tuple[dict[str, float], dict[str, Real]]:
        """Test now, by default in full: the figures for the system, and those for each node."""
        model, shards = cast(FederatedModel, trainer.lightning_module), _shards(trainer)
        available = len(shards.test_targets)
        samples = samples if samples and samples < available else None
        aircomp = next((c for c in trainer.callbacks if isinstance(c, AirCompCallback)), None)  # type: ignore[attr-defined]
        is_shared = bool(aircomp and aircomp.shares_model) and not model.replicas.statistics
        server = self._server_replica(model, aircomp) if aircomp and not is_shared else None
        tested = (server, _ALONE) if server and model.cohort else (model.replicas, model.shard)

        per_node = _test(trainer, *tested, samples)
        require_finite(per_node["loss"], trainer.global_step, "test loss")
        metrics = _means(per_node)
        if is_shared or server:
            own = metrics
            if server and not model.cohort:
                own = _means(_test(trainer, server, _ALONE, samples))
            metrics |= {f"server_{name}": value for name, value in own.items()}
        if model.cohort:
            per_node = {}
        elif "accuracy" in per_node and not samples:  # Else the extremes would mostly tell luck.
            metrics["accuracy_worst"] = float(per_node["accuracy"].min())
            metrics["accuracy_best"] = float(per_node["accuracy"].max())
        if self.samples is not None:
            metrics["test_samples"] = samples or available
        if shards.held_out is not None:
            found = evaluate_own_samples(model, tested[0], shards.held_out, metrics)
            for name, mine in found.items():
                values = to_numpy(tested[1].gather(mine))[shards.held_out.sizes > 0]
                per_node[f"held_out_{name}"] = values
                metrics |= fairness(name, values)
        return metrics, per_node

    @torch.no_grad()
    def _server_replica(self, model: FederatedModel, aircomp: AirCompCallback) -> Replicas | None:
        if (state := aircomp.server_state(model)) is None:
            return None
        if self._server is None:
            self._server = model.replicas.single()
        for name, row in (self._server.weights | self._server.statistics).items():
            row.copy_(state[name])
        return self._server


def _test(
    trainer: Trainer, replicas: Replicas, shard: NodeShard, samples: int | None
) -> dict[str, Real]:
    model, shards, chosen = cast(FederatedModel, trainer.lightning_module), _shards(trainer), None
    if samples:
        available, round = len(shards.test_targets), trainer.global_step
        chosen = choose_test_samples(available, samples, shard.nodes, model.seed, round).to(
            model.device
        )
    inputs, targets = shards.test_inputs, shards.test_targets
    results = evaluate(replicas, inputs, targets, model.plan, model.seed, model.task, chosen)
    return {name: to_numpy(shard.gather(values)) for name, values in results.items()}


def _means(per_node: dict[str, Real]) -> dict[str, float]:
    means = {name: float(values.mean()) for name, values in per_node.items()}
    if "accuracy" in means:
        means["accuracy"] = float(np.round(means["accuracy"], 12))
    return means


def _shards(trainer: Trainer) -> Shards:
    return cast(Shards, trainer.datamodule.local_shards)  # type: ignore[attr-defined]
