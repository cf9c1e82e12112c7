"""What a checkpoint holds of a running Trainer, and putting it back."""

import io
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Timer
from torch import Tensor

from airfl_lightning.aggregation import Aggregator
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.learning import AirCompCallback, FederatedModel
from airfl_lightning.learning.matrix import zeros_for
from airfl_lightning.run.checkpoint_files import Checkpoint


def node_tensors(trainer: Trainer) -> dict[str, Tensor]:
    """Everything with a leading axis over this rank's nodes."""
    model = cast(FederatedModel, trainer.lightning_module)
    if model.cohort:  # Its replicas are set anew in each round.
        return {}
    replicas = model.replicas
    tensors = {f"buffer/{name}": value for name, value in replicas.statistics.items()}
    tensors |= {f"kept:{name}": value for name, value in model.node_state.items()}
    tensors |= {} if model.local.shared is None else {"shared": model.local.shared}
    for name, weight in replicas.weights.items():
        tensors[f"weight/{name}"] = weight.detach()
        state = trainer.optimizers[0].state.get(weight, {})
        tensors |= {
            f"{slot}/{name}": value for slot, value in state.items() if _is_per_node(value, weight)
        }
    return tensors


def shared_state(trainer: Trainer) -> dict[str, Any]:
    """Everything that is the same on all ranks, except the frozen base."""
    replicas = cast(FederatedModel, trainer.lightning_module).replicas
    server = _server_model(trainer)
    states = {name: trainer.optimizers[0].state.get(w, {}) for name, w in replicas.weights.items()}
    return {
        # Copies, since a view of one node would take all nodes into the file.
        "server_model": server and {name: tensor.clone() for name, tensor in server.items()},
        "optimizer_steps": {name: s["step"] for name, s in states.items() if "step" in s},
        "callbacks": {
            callback.state_key: _loadable(callback, state)
            for callback in _callbacks(trainer)
            if (state := callback.state_dict())
        },
    }


@dataclass(frozen=True)
class Snapshot:
    """One rank's state between two rounds. Until it is `copied`, it shares the run's memory."""

    round: int
    tensors: dict[str, Tensor]
    shared: dict[str, Any]
    aggregator: dict[str, Any]
    offered: dict[str, Tensor]

    @classmethod
    def of(cls, trainer: Trainer, aggregator: Aggregator) -> Self:
        """The present state."""
        shard = cast(FederatedModel, trainer.lightning_module).shard
        own, offered = aggregator.run_state.save(aggregator, shard), dict(trainer.callback_metrics)
        return cls(trainer.global_step, node_tensors(trainer), shared_state(trainer), own, offered)

    def copied(self) -> Self:
        """One that later rounds leave as it is."""
        return replace(
            self,
            tensors={key: tensor.clone() for key, tensor in self.tensors.items()},
            shared=deepcopy(self.shared),
            aggregator=deepcopy(self.aggregator),
        )

    def put_back(self, trainer: Trainer) -> None:
        """Restore what a last test and users' callbacks see. The run cannot go on from there."""
        for key, tensor in node_tensors(trainer).items():
            tensor.copy_(self.tensors.get(key, tensor))
        for name, tensor in (_server_model(trainer) or {}).items():
            tensor.copy_(self.shared["server_model"][name])
        for callback in _callbacks(trainer):
            state = self.shared["callbacks"].get(callback.state_key)
            if state and not isinstance(callback, AirCompCallback):
                callback.load_state_dict(deepcopy(state))
        trainer.lightning_module.zero_grad()
        trainer.callback_metrics.clear()
        trainer.callback_metrics.update(self.offered)
        _set_round(trainer, self.round)


class Restore(Callback):
    """Continues from a checkpoint, whatever number of ranks wrote it, and closes it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        checkpoint = self._checkpoint
        model, common = cast(FederatedModel, pl_module), checkpoint.common
        nodes, saved = model.shard.nodes, list(common["tensors"])
        for name, statistic in () if model.cohort else model.replicas.statistics.items():
            checkpoint.read_into(statistic, f"buffer/{name}", nodes)
        for name, weight in () if model.cohort else model.replicas.weights.items():
            checkpoint.read_into(weight, f"weight/{name}", nodes)
            state = trainer.optimizers[0].state[weight]
            for key in saved:
                slot, _, parameter = key.partition("/")
                if parameter == name and slot != "weight":
                    state[slot] = checkpoint.read_into(torch.empty_like(weight), key, nodes)
            if name in common["optimizer_steps"]:
                state["step"] = common["optimizer_steps"][name].clone()
        for key in (key for key in saved if key.startswith("kept:") or key == "shared"):
            rows = checkpoint.read_into(zeros_for(list(model.replicas.stacked)), key, nodes)
            if key == "shared":
                model.local.shared = rows
            else:
                model.node_state[key.removeprefix("kept:")] = rows
        for callback in _callbacks(trainer):
            if callback.state_key in common["callbacks"]:
                state = _round_trip(common["callbacks"][callback.state_key])
                if isinstance(callback, AirCompCallback):
                    state["ranks"] = checkpoint.aggregator_states
                callback.load_state_dict(state)
        _set_round(trainer, checkpoint.round)
        checkpoint.close()


def _server_model(trainer: Trainer) -> dict[str, Tensor] | None:
    model = cast(FederatedModel, trainer.lightning_module)
    holders = (c for c in _callbacks(trainer) if isinstance(c, AirCompCallback))
    return next((holder.server_state(model) for holder in holders), None)


def _is_per_node(value: object, weight: Tensor) -> bool:
    return isinstance(value, Tensor) and value.shape == weight.shape


def _set_round(trainer: Trainer, round: int) -> None:
    epochs, steps = trainer.fit_loop.epoch_progress, trainer.fit_loop.epoch_loop
    for tracker in (epochs.total, epochs.current):
        tracker.load_state_dict(dict.fromkeys(tracker.state_dict(), round))
    steps.automatic_optimization.optim_progress.optimizer.step.total.completed = round
    steps._batches_that_stepped = round


def _callbacks(trainer: Trainer) -> list[Callback]:
    # A time limit counts from each launch.
    return [c for c in trainer.callbacks if not isinstance(c, Timer)]  # type: ignore[attr-defined]


def _round_trip(state: dict[str, Any]) -> dict[str, Any]:
    """A copy in memory, made the way that a checkpoint is written and read."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return dict(torch.load(buffer, weights_only=True))


def _loadable(callback: Callback, state: dict[str, Any]) -> dict[str, Any]:
    if isinstance(callback, AirCompCallback):
        return state | {"ranks": []}  # Each rank saves its own beside its nodes.
    try:
        return _round_trip(state)
    except Exception as error:  # Pickling fails in many ways.
        raise SimulationError(
            f"The state of callback {type(callback).__name__} could not be loaded again: "
            "keep only tensors and plain Python data in it."
        ) from error
