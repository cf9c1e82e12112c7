"""Ending a run at the last round that its budgets allow."""

import math
from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options
from airfl_lightning.options.budgets import BUDGETS, budgets_of
from airfl_lightning.run.experiment import Experiment
from airfl_lightning.run.metrics_table import parse_metrics
from airfl_lightning.run.run_log import RunLog
from airfl_lightning.run.snapshot import Snapshot


class _Unaffordable(Exception):
    pass


class BudgetGuard(Callback):
    """Takes back the first round that passes a budget, and ends the run.

    A round's cost is known only once it has run, so each starts from a copy of the run's state.
    It stands before the callbacks that could change that state.

    Attributes:
        passed: The options of the budgets that the round taken back would have passed.
        last_affordable: Once a round is taken back, the state before it.
    """

    def __init__(self, experiment: Experiment, log: RunLog | None) -> None:
        self._experiment, self._log = experiment, log
        self.limits = budgets_of(experiment.options)
        self.passed: list[str] = []
        self.last_affordable: Snapshot | None = None
        self._before: Snapshot | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.limits:
            return
        self._experiment.aircomp.approve = self._approve
        run_round = trainer.fit_loop.advance

        def advance() -> None:
            try:
                run_round()
            except _Unaffordable:
                self._take_back(trainer)
                # Lightning then skips the hooks that end a round, and calls those that end a run.
                raise StopIteration from None

        trainer.fit_loop.advance = advance  # type: ignore[method-assign]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.limits:
            self._before = None  # Freed first, so that there is one copy at a time.
            self._before = Snapshot.of(trainer, self._experiment.aircomp.aggregator).copied()
            if self._log:
                self._log.begin_round()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before = None

    def _approve(self, metrics: Mapping[str, float]) -> None:
        # All ranks must act alike, and the first one's figures are those that are logged.
        logged = self._experiment.model.shard.share(dict(metrics))[0]
        for name, limit in self.limits.items():
            if math.isnan(total := _total(logged, name)):
                raise InputError(
                    f"--{name} cannot be kept: --aggregator "
                    f"{self._experiment.options['aggregator']} reports no "
                    f"{name.removeprefix('until.')}."
                )
            if total > limit:
                self.passed.append(name)
        if self.passed:
            raise _Unaffordable

    def _take_back(self, trainer: Trainer) -> None:
        assert self._before is not None
        self._before.put_back(trainer)
        self.last_affordable = self._before
        if self._log:
            self._log.discard_round()


def spent_budgets(options: Options, log_state: Mapping[str, Any]) -> list[str]:
    """Why a run whose log has come so far could not keep these budgets, in words."""
    last, causes = parse_metrics(log_state["metrics_csv"])[-1], []
    for name, limit in budgets_of(options).items():
        if math.isnan(total := _total(last, name)):
            causes.append(f"its past rounds logged no {BUDGETS[name]}, which --{name} limits")
        elif total > limit:
            causes.append(f"it has already spent {total:.10g}, more than --{name} {limit:.10g}")
    return causes


def _total(metrics: Mapping[str, float], budget: str) -> float:
    # Ideal links have no bandwidth to turn their airtime, which is none, into seconds.
    takes_no_time = budget == "until.seconds" and metrics.get("total_channel_uses") == 0
    return metrics.get(BUDGETS[budget], 0.0 if takes_no_time else math.nan)
