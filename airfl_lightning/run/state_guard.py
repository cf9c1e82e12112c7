"""The trials by which a run finds hidden state in its scheme, its network and its callbacks.

A scheme or a network is tried after each round in which it changed a variable, which makes that
round up to three times as slow and repeats what it prints. A callback is tried when it ends the
run. Installed packages are not watched.
"""

import copy
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.aggregation import Aggregate, Aggregator, Scheme
from airfl_lightning.core.hidden_state import HiddenState
from airfl_lightning.core.imports import is_installed
from airfl_lightning.learning import CohortCallback, FederatedModel
from airfl_lightning.learning.gradients import take_local_steps
from airfl_lightning.run.callback_attributes import data_of
from airfl_lightning.run.experiment import Experiment


class StateGuard(Callback):
    """After each round, tries the next on copies if users' code has changed a variable.

    Close it when the run ends.
    """

    def __init__(self, experiment: Experiment, callbacks: list[Callback]) -> None:
        self._aircomp, self._rounds = experiment.aircomp, experiment.settings.rounds
        self._callbacks = [c for c in callbacks if not is_installed(type(c))]
        self._watches = ExitStack()
        self._model, self._hidden = experiment.model, list[HiddenState]()
        self._saved: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        if not any(hidden.is_needed for hidden in self._hidden):
            return self._saved
        ranks = self._model.shard.share([hidden.save() for hidden in self._hidden])
        return {"ranks": ranks} if any(map(any, ranks)) else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def watch(objects: Any, subject: str, place: str) -> HiddenState:
            return self._watches.enter_context(
                HiddenState(objects, subject, f"Keep it in {place}.")
            )

        aggregator = self._aircomp.aggregator
        self._scheme = watch(aggregator, "the scheme", "context.state or context.node_state")
        self._learning = watch(
            learners(pl_module),
            "the network, loss, penalty or local rule",
            "a buffer of the network, or context.node_state",
        )
        sampler = getattr(self._aircomp, "sampler", None)
        self._sampling = watch(sampler, "the sampler", "population.state")
        kinds = [type(callback) for callback in self._callbacks]
        self._stopping = watch(kinds, "a callback", "an attribute that __init__ makes")
        self._hidden = [self._scheme, self._learning, self._stopping, self._sampling]
        if len(ranks := self._saved.get("ranks", ())) == trainer.world_size:
            for hidden, saved in zip(self._hidden, ranks[trainer.global_rank], strict=True):
                hidden.load(saved)
        if self._scheme.is_needed:
            self._aircomp.call_aggregator = self._aggregate

    def _aggregate(
        self, aggregator: Aggregator, gradients: torch.Tensor, round: int, *more: Any, **named: Any
    ) -> Aggregate:
        """Do the round, and then check the scheme with the same arguments."""
        result = aggregator(gradients, round, *more, **named)

        def next_round(twin: Aggregator) -> list[Any]:
            draws = torch.randn(gradients.shape).to(gradients)  # The real ones are overwritten.
            values = draws * (float(result.estimates.std()) or 1)
            found = twin(values, min(round + 1, self._rounds), *more, **named)
            outcome = [found.estimates, *found.metrics.items()]
            if twin.run_state.population and isinstance(twin, Scheme):  # Its downlink ran earlier.
                handed = twin.hand_out(values[0], round, named["ids"], named["shard"])
                outcome.append(handed.estimates)
            return outcome

        self._scheme.check(aggregator, next_round, named["shard"])
        return result

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._learning.is_needed and batch.ids:
            trial = partial(next_gradients, trainer, batch)
            self._learning.check(learners(self._model), trial, self._model.shard)
        if self._sampling.is_needed and isinstance(self._aircomp, CohortCallback):
            round = min(trainer.global_step + 1, self._rounds)
            self._sampling.check(self._aircomp.roster, lambda r: r.call(round), self._model.shard)

    def check_ending(self, trainer: Trainer) -> None:
        """Once callbacks end the run. They print and write, so they are not tried before."""

        def would_stop(attributes: list[dict[str, Any]]) -> list[bool]:
            trainer.should_stop = False
            try:
                for twin, own in zip(map(copy.copy, self._callbacks), attributes, strict=True):
                    vars(twin).update(own)
                    twin.on_train_epoch_end(trainer, trainer.lightning_module)
                return [trainer.should_stop]
            finally:
                trainer.should_stop = True

        shard = cast(FederatedModel, trainer.lightning_module).shard
        self._stopping.check([data_of(c) for c in self._callbacks], would_stop, shard)

    def close(self) -> None:
        self._watches.close()


def next_gradients(trainer: Trainer, batch: Any, twins: dict[str, Any]) -> Any:
    """What copies of the `learners` would compute in the next round."""
    model = cast(FederatedModel, trainer.lightning_module)
    settings: dict[str, Any] = {"seed": model.seed, "round": trainer.global_step + 1}
    with trainer.precision_plugin.train_step_context():
        return take_local_steps(
            shards=batch, plan=model.plan, recipe=model.recipe, **settings | twins
        )


def learners(model: Any) -> dict[str, Any]:
    """The parts of local training that may hold a user's code."""
    parts = {"replicas": model.replicas, "task": model.task, "local": model.local}
    return parts | {"penalties": model._penalties}
