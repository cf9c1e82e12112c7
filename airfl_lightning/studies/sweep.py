"""Running a study: check every point, run what is missing, and write the tables."""

import importlib
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.files import write_text
from airfl_lightning.options import Options
from airfl_lightning.options.sections import PLUGINS, fingerprints, owner
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.stopping import StopRequest
from airfl_lightning.studies.backend import Backend
from airfl_lightning.studies.pool import Job, Outcome, Pool
from airfl_lightning.studies.study import Point, Study
from airfl_lightning.studies.tables import (
    CURVES_FILE,
    RESULTS_FILE,
    SAMPLE,
    STUDY_FILE,
    write_tables,
)
from airfl_lightning.studies.trials import Checked, Trial, adopt_earlier_runs, plan_trials, uses

_ATTEMPTS = 3  # For a job whose worker dies. An error of the trial's own would only repeat.
_POLL_SECONDS = 0.25
_TABLE_SHARE = 0.02  # Of the time, for rewriting the tables so that a running sweep can be plotted.
_WATCHED_TRIALS = 64  # The bar follows the rounds of this many, from the head of the queue.
_DATASET = "data.dataset"


@dataclass(frozen=True)
class Failure:
    """A trial that could not finish: its folder relative to the study's, and the cause."""

    trial: str
    error: str

    def __str__(self) -> str:
        return f"{self.trial}: {self.error}"


@dataclass(frozen=True)
class SweepResult:
    """What one launch did.

    Attributes:
        out: The study's folder.
        ran: Trials that this launch finished.
        skipped: Trials that had finished before.
        failed: Trials that could not finish.
    """

    out: Path
    ran: int
    skipped: int
    failed: list[Failure]


class SweepInterrupted(KeyboardInterrupt):
    """A signal stopped the sweep. Its trials are saved and its tables are written."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.signal = number


def run_study(
    study: Study,
    out: str | Path,
    workers: int | None = None,
    *,
    backend: str = "local",
    address: str | None = None,
    cpus_per_trial: int | None = None,
    gpus_per_trial: float = 0,
    quiet: bool = False,
) -> SweepResult:
    """Run the trials that `out` lacks. Ctrl-C or SIGTERM raises `SweepInterrupted` once saved.

    The arguments are those of `airfl sweep`; `quiet` prints nothing.
    """
    where = Backend(backend, workers, address, cpus_per_trial, gpus_per_trial)
    if not str(out).strip():
        raise InputError("--out must name a folder, but is empty.")
    out = Path(out).expanduser().absolute()
    say: Callable[[str], None] = (lambda _: None) if quiet else partial(print, flush=True)
    module = f"airfl_lightning.studies.{'training' if study.trains else 'draw'}_trial"
    with ExitStack() as stack:
        earlier = _earlier_study(study, out)
        if earlier:
            stack.enter_context(RunFolder(out).locked())
        pool = stack.enter_context(closing(where.open(study, module, say)))
        # After the pool, because Ray sets a signal handler of its own.
        stop = stack.enter_context(StopRequest(announce=False))
        runner = _Runner(pool, module, stop, say)
        study, checked = _check(study, earlier, runner, where.default_options)
        if not earlier:  # A study that is refused leaves no folder behind.
            stack.enter_context(RunFolder(out).locked())
            _earlier_study(study, out)
        trials = plan_trials(study, checked, out)
        spare = adopt_earlier_runs(trials, out)
        for name in (RESULTS_FILE, CURVES_FILE):  # They must never describe an earlier study.
            (out / name).unlink(missing_ok=True)
        write_text(out / STUDY_FILE, study.to_yaml())
        missing = [trial for trial in trials if not trial.result()]
        for notice in dict.fromkeys(one.notice for by_seed in checked for one in by_seed):
            say(notice)
        say(f"{len(trials)} trial(s), of which {len(trials) - len(missing)} finished earlier.")
        if spare:
            say(
                f"{len(spare)} run(s) such as {spare[0].relative_to(out)} are no longer in the "
                "study. They stay on disk and in TensorBoard, but not in the tables."
            )
        save_tables = partial(write_tables, study, trials, out)
        try:
            if missing:
                save_tables()
            _run(missing, runner, "round" if study.trains else "draw", quiet, save_tables)
        finally:
            save_tables()
    failed = [Failure(trial.name, trial.error) for trial in missing if trial.error]
    return SweepResult(out, len(missing) - len(failed), len(trials) - len(missing), failed)


@dataclass(frozen=True)
class _Runner:
    """Calls the functions of a trial module in a pool's workers, and obeys a request to stop."""

    pool: Pool
    module: str
    stop: StopRequest
    say: Callable[[str], None]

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
            raise SweepInterrupted(self.stop.signal)


def _call(module: str, function: str, *arguments: Any) -> Any:
    if function == "run":
        options, folder, checksums = arguments
        _check_worker(options, folder, checksums)
        arguments = options, folder
    # By name, so that the sweep's own process never waits for Lightning.
    return getattr(importlib.import_module(module), function)(*arguments)


def _check_worker(options: Options, folder: Path, checksums: dict[str, str]) -> None:
    """Refuse a trial whose worker sees other files than the sweep did when it began."""
    if not (study_file := folder.parents[1] / STUDY_FILE).exists():
        raise SimulationError(f"Its worker cannot see {study_file}. Is --out on shared storage?")
    for option, code in fingerprints(options, {}).items():
        if not checksums.get(option, "").startswith(code):
            raise InputError(
                f"--{option} {options[option]} was edited while the sweep ran. Undo the edit."
            )


def _earlier_study(study: Study, out: Path) -> Study | None:
    """The study that `out` holds. Refuses a folder in which something else would be replaced."""
    if out.is_file():
        raise InputError(f"--out {out} is a file, not a folder.")
    if RunFolder(out).metrics.exists():
        raise InputError(f"--out {out} holds a single run. Choose another folder.")
    saved = out / STUDY_FILE
    if not (saved.is_file() and saved.read_bytes().startswith(b"format_version:")):
        for name in (STUDY_FILE, RESULTS_FILE, CURVES_FILE):
            if (out / name).exists():
                raise InputError(f"--out {out} has a {name} that the sweep would overwrite.")
        return None
    earlier = Study.from_file(saved)
    if earlier.trains != study.trains:
        kind = "with" if earlier.trains else "without"
        raise InputError(f"--out {out} holds a study {kind} training. Choose another folder.")
    return earlier


def _check(
    study: Study, earlier: Study | None, runner: _Runner, defaults: Options
) -> tuple[Study, list[list[Checked]]]:
    """Check every point with every seed. `auto` stands for one data set in the whole study."""

    def check(points: list[Point], seeds: Sequence[int], pin: Options) -> list[list[Checked]]:
        if study.trains:
            layers = [[defaults, *p.layers, pin if p in automatic else {}] for p in points]
            calls: list[tuple[Any, ...]] = [(each, seeds) for each in layers]
        else:
            calls = [(point.layers, seeds, study.draws) for point in points]
        found = {}
        for ended in runner.map("check", calls):
            for index, outcome in ended:
                if outcome.error:
                    kind = SimulationError if outcome.lost else InputError
                    raise kind(f"At {points[index].scheme}: {outcome.error}")
                found[index] = outcome.value
        return [found[index] for index in range(len(points))]

    points = study.points()
    automatic = [point for point in points if study.trains and _dataset(point) == "auto"]
    pin = {}
    if automatic:
        before = earlier.base.get(_DATASET) if earlier else None
        if before not in ("mnist", SAMPLE):
            before = check(automatic[:1], study.seeds[:1], {})[0][0].options[_DATASET]
        pin = {_DATASET: before}
        if study.base.get(_DATASET, "auto") == "auto":
            study = replace(study, base=study.base | pin)
    checked = check(points, study.seeds, pin)
    for name in (name for name in study.base | study.grid if owner(name) in {*PLUGINS, "radio"}):
        unused = not any(uses(by_seed[0].options, name) for by_seed in checked)
        if unused and (study.trains or name != "aggregator"):
            raise InputError(f"--{name} would have no effect: no point of the study uses it.")
    return study, checked


def _dataset(point: Point) -> Any:
    return next((layer[_DATASET] for layer in point.layers[::-1] if _DATASET in layer), "auto")


def _run(
    trials: Sequence[Trial],
    runner: _Runner,
    unit: str,
    quiet: bool,
    save_tables: Callable[[], None],
) -> None:
    """Run the trials under one bar, which counts the rounds that this launch has to do."""
    before = [min(trial.rounds_logged(), trial.options["rounds"]) for trial in trials]
    work = [trial.options["rounds"] - done for trial, done in zip(trials, before, strict=True)]
    left, ended_work, failures = dict(enumerate(trials)), 0, 0
    calls = [(trial.options, trial.folder.path, trial.fingerprints) for trial in trials]
    tables_due = 0.0
    with tqdm(
        total=sum(work),
        unit=unit,
        smoothing=0,  # Rounds arrive in bursts; the mean rate gives a steadier estimate.
        miniters=1,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        dynamic_ncols=True,
        disable=quiet or not trials,
    ) as bar:
        for ended in runner.map("run", calls):
            for index, outcome in ended:
                trial = left.pop(index)
                done = min(work[index], max(0, trial.rounds_logged() - before[index]))
                ended_work += done
                bar.total -= work[index] - done  # What a failed trial leaves out is not work.
                if not trial.result():
                    trial.error = outcome.error or trial.why_unfinished()
                    failures += 1
            if ended and left and (start := time.monotonic()) >= tables_due:
                save_tables()
                tables_due = start + (time.monotonic() - start) / _TABLE_SHARE
            watched = zip(range(_WATCHED_TRIALS), left.items(), strict=False)
            running = sum(max(0, trial.rounds_logged() - before[i]) for _, (i, trial) in watched)
            count = f"{len(trials) - len(left)}/{len(trials)} trials"
            with suppress(OSError):  # A closed terminal is no reason to lose the trials.
                bar.set_description(f"{count}, {failures} failed" if failures else count, False)
                bar.update(max(0, ended_work + running - bar.n))
