"""The callback that closes each round: it writes the logs, saves, and obeys a request to stop."""

import time
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, Timer

from airfl_lightning.core.arrays import Real
from airfl_lightning.learning import ReplicaTester
from airfl_lightning.run.budget import BudgetGuard
from airfl_lightning.run.checkpoint_files import save_checkpoint
from airfl_lightning.run.corrections import REVISION
from airfl_lightning.run.device import device_name
from airfl_lightning.run.experiment import Experiment
from airfl_lightning.run.folder import RunFolder, stored_options
from airfl_lightning.run.frozen import FrozenKeeper
from airfl_lightning.run.run_log import RunLog
from airfl_lightning.run.snapshot import Snapshot, node_tensors
from airfl_lightning.run.state_guard import StateGuard
from airfl_lightning.run.stopping import StopRequest


class RoundKeeper(Checkpoint):
    """Only the first rank has a `log`.

    As a `Checkpoint`, it is called after the callbacks that log and after early stopping.

    Attributes:
        ended_early: Whether a user's callback has ended the run for good.
    """

    def __init__(
        self,
        experiment: Experiment,
        folder: RunFolder,
        log: RunLog | None,
        tester: ReplicaTester,
        stop: StopRequest,
        guard: StateGuard,
        budget: BudgetGuard,
        base: FrozenKeeper,
    ) -> None:
        self._experiment = experiment
        self._folder = folder
        self._log = log
        self._tester = tester
        self._stop = stop
        self._guard = guard
        self._budget = budget
        self._base = base
        self.ended_early = False
        self._saved_round = 0
        self._state_bytes = 0
        self._saved_at = time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has just set its own SIGTERM handler, which would exit with status 0.
        self._stop.install()
        trainer._signal_connector.received_sigterm = False
        self._saved_round = trainer.global_step
        # Lightning would file what callbacks log in round r under step r - 1.
        trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step + 1
        if self._log and trainer.global_step == 0:
            self._log.end_round(0)
        self._check_memory(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        settings, round = self._experiment.settings, trainer.global_step
        if self._log:
            self._log.end_round(round)
        overdue = time.monotonic() - self._saved_at >= 60 * settings.checkpoint_minutes
        # Clocks and signals differ between ranks, but all must act alike.
        view = self._stop.signal, overdue, trainer.should_stop and not _out_of_time(trainer)
        signals, overdues, endings = zip(*self._experiment.model.shard.share(view), strict=True)
        self.ended_early = endings[0] and round < settings.rounds
        if self.ended_early:
            self._guard.check_ending(trainer)
        if signal := max(signals):
            self._stop.signal = self._stop.signal or signal
            trainer.should_stop = True
        every = settings.checkpoint_every
        if any(overdues) or (every and round % every == 0):
            self._save(trainer)
        if round < settings.rounds:
            self._check_memory(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step > self._saved_round or self._budget.passed:
            self._save(trainer)

    def _check_memory(self, trainer: Trainer) -> None:
        held = self._experiment.aircomp.state_bytes(self._experiment.settings.rounds)
        if self._budget.limits:  # Each round starts from a copy.
            held += held + sum(tensor.nbytes for tensor in node_tensors(trainer).values())
        if held > self._state_bytes:
            self._state_bytes = held
            self._experiment.check_memory(held)

    def _save(self, trainer: Trainer) -> None:
        experiment, round = self._experiment, trainer.global_step
        # A last full test off the schedule is kept apart, so that an extended run's logs are
        # those of a run that never ended here.
        closing = None
        is_last = self.ended_early or self._budget.passed or round == experiment.settings.rounds
        is_tested = self._tester.has_tested_in_full(trainer)
        if is_last and not is_tested:
            closing = _plain(*self._tester.measure(trainer))

        state = self._budget.last_affordable or Snapshot.of(trainer, experiment.aircomp.aggregator)

        def common() -> dict[str, Any]:
            assert self._log is not None
            data = experiment.data.describe()
            return {
                **state.shared,
                **self._base.save(self._folder.checkpoints),
                "num_nodes": experiment.model.num_nodes,
                "input_shape": list(data.input_shape),
                "num_outputs": int(data.num_outputs),
                "preprocessing": experiment.preprocessing,
                "fingerprints": experiment.fingerprints,
                "results_revision": REVISION,
                "options": stored_options(experiment.options),
                "accepted_edits": experiment.accepted_edits,
                "device": device_name(experiment.layout),
                "threads": torch.get_num_threads(),
                "log": self._log.state(),
                "closing_test": closing,
                "last_test": closing or (_plain(*self._tester.last_test) if is_tested else None),
                "ended_early": self.ended_early,
            }

        if round:  # A run that could afford no round has nothing to continue from.
            folder, shard = self._folder.checkpoints, experiment.model.shard
            save_checkpoint(folder, round, shard, state.tensors, common, state.aggregator)
        self._saved_round, self._saved_at = round, time.monotonic()
        if self._log:
            log_closing_test(self._log, closing)


def _plain(metrics: dict[str, float], per_node: dict[str, Real]) -> dict[str, Any]:
    return {"metrics": metrics, "per_node": {k: v.tolist() for k, v in per_node.items()}}


def _out_of_time(trainer: Trainer) -> bool:
    timers = (c for c in trainer.callbacks if isinstance(c, Timer))  # type: ignore[attr-defined]
    return any((timer.time_remaining() or 1) < 0 for timer in timers)


def log_closing_test(log: RunLog, closing: dict[str, Any] | None) -> None:
    """Add the last round's test to the logs, if the schedule had left it out."""
    if closing:
        per_node = {name: np.array(values) for name, values in closing["per_node"].items()}
        log.amend_last_round(closing["metrics"], per_node)
