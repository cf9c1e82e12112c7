"""Calling a trial module in a pool's workers, with retries, a progress bar and a way to stop."""

import importlib
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.options import Options
from airfl_lightning.options.fingerprints import described, fingerprints
from airfl_lightning.run.stopping import Interrupted, StopRequest
from airfl_lightning.studies.pool import Job, Outcome, Pool
from airfl_lightning.studies.tables import STUDY_FILE
from airfl_lightning.studies.trials import Trial

_ATTEMPTS = 3  # For a job whose worker dies. An error of the trial's own would only repeat.
_POLL_SECONDS = 0.25
_TABLE_SHARE = 0.02  # Of the time, for rewriting the tables so that a running sweep can be plotted.
_WATCHED_TRIALS = 64  # The bar follows the rounds of this many, from the head of the queue.


@dataclass(frozen=True)
class Runner:
    """Calls the functions of a trial module in a pool's workers, and obeys a request to stop."""

    pool: Pool
    module: str
    stop: StopRequest
    say: Callable[[str], None]
    accept_edits: bool = False

    def map(
        self, function: str, arguments: Sequence[tuple[Any, ...]]
    ) -> Iterator[list[tuple[int, Outcome]]]:
        """Yields the calls that have just ended, by index; several times a second, even if none."""
        jobs: list[Job] = [partial(_call, self.module, function, *each) for each in arguments]
        attempts = dict.fromkeys(range(len(jobs)), 1)
        for index, job in enumerate(jobs):
            self.pool.submit(index, job)
        stopping = False
        while attempts:
            if self.stop.signal and not stopping:
                stopping = True
                if function != "run":
                    break
                signal.signal(signal.SIGINT, signal.default_int_handler)
                again = " Ctrl-C again stops at once." * (self.stop.signal == signal.SIGINT)
                self.say(f"\nSaving the running trials.{again}")
                self.pool.interrupt()
            ended = []
            for index, outcome in self.pool.wait(_POLL_SECONDS):
                if outcome.value is False:
                    outcome = Outcome(error="Its worker was told to stop.", lost=True)
                if outcome.lost and not self.stop.signal and attempts[index] < _ATTEMPTS:
                    attempts[index] += 1
                    self.pool.submit(index, jobs[index], first=True)
                    continue
                del attempts[index]
                if not (outcome.lost and self.stop.signal):
                    ended.append((index, outcome))
            yield ended
        if self.stop.signal:
            raise Interrupted(self.stop.signal)


def _call(module: str, function: str, *arguments: Any) -> Any:
    if function == "run":
        arguments = _checked_run(*arguments)
    # By name, so that the sweep's own process never waits for Lightning.
    return getattr(importlib.import_module(module), function)(*arguments)


def _checked_run(trial: Trial, accept_edits: bool) -> tuple[Options, Path]:
    """The arguments of `run`, unless the worker sees other files than the sweep did at first."""
    options, out = trial.options, trial.study_folder
    if not (out / STUDY_FILE).exists():
        raise SimulationError(f"Its worker cannot see {out}. Is --out on shared storage?")
    for option, code in fingerprints(options, {}).items():
        was = trial.fingerprints.get(option, "" if option in options else code)
        if not was.startswith(code.partition(":")[0]):
            raise InputError(
                f"{described(option, options)} was edited while the sweep ran. Undo the edit."
            )
    # Draws have no checkpoints. A run's still has the checksums from before an accepted edit.
    if "accept_edits" in options and (accept_edits or trial.accepted_edits()):
        options = options | {"accept_edits": True}
    return options, trial.folder.path


def progress_bar(total: int, unit: str, quiet: bool, title: str = "", delay: float = 0) -> tqdm:
    """A bar that appears after `delay` seconds, and is sparing where it goes to a file."""
    return tqdm(
        desc=title,
        total=total,
        unit=unit,
        smoothing=0,  # Work ends in bursts; the mean rate gives a steadier estimate.
        miniters=1,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        dynamic_ncols=True,
        delay=delay,
        disable=quiet,
    )


def run_trials(
    trials: Sequence[Trial],
    runner: Runner,
    unit: str,
    quiet: bool,
    save_tables: Callable[[], None],
    tuning: bool = False,
) -> None:
    """Run the trials under one bar, which counts the rounds that this launch has to do."""
    before = [min(trial.rounds_logged(), trial.options["rounds"]) for trial in trials]
    work = [trial.options["rounds"] - done for trial, done in zip(trials, before, strict=True)]
    left, ended_work, failures = dict(enumerate(trials)), 0, 0
    calls = [(trial, runner.accept_edits) for trial in trials]
    tables_due = 0.0
    with progress_bar(sum(work), unit, quiet or not trials) as bar:
        for ended in runner.map("run", calls):
            for index, outcome in ended:
                trial = left.pop(index)
                done = min(work[index], max(0, trial.rounds_logged() - before[index]))
                ended_work += done
                bar.total -= work[index] - done  # What a failed trial leaves out is not work.
                if not trial.result():
                    trial.error = outcome.error or trial.why_unfinished()
                    failures += not (tuning and trial.diverged())
            if ended and left and (start := time.monotonic()) >= tables_due:
                save_tables()
                tables_due = start + (time.monotonic() - start) / _TABLE_SHARE
            watched = zip(range(_WATCHED_TRIALS), left.items(), strict=False)
            running = sum(max(0, trial.rounds_logged() - before[i]) for _, (i, trial) in watched)
            count = f"{len(trials) - len(left)}/{len(trials)} {'tuning ' * tuning}trials"
            with suppress(OSError):  # A closed terminal is no reason to lose the trials.
                bar.set_description(f"{count}, {failures} failed" if failures else count, False)
                bar.update(max(0, ended_work + running - bar.n))
