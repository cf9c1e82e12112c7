"""Running a study: check every point, tune, run what is missing, and write the tables."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import write_text
from airfl_lightning.options.own_sources import Sources
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.source_copy import SourceCopy
from airfl_lightning.run.stopping import StopRequest
from airfl_lightning.studies.agreed import recall, remember
from airfl_lightning.studies.audits import audit_study
from airfl_lightning.studies.backend import Backend
from airfl_lightning.studies.checking import (
    Checker,
    Plan,
    earlier_study,
    unswept_notices,
)
from airfl_lightning.studies.runner import Runner, run_trials
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.tables import (
    DERIVED_FILES,
    STUDY_FILE,
    SUMMARY_CSV,
    SUMMARY_MARKDOWN,
    StudyTables,
    read_study,
    write_tables,
)
from airfl_lightning.studies.trials import (
    TUNING_FOLDER,
    Trial,
    adopt_earlier_runs,
    record_edits,
    refuse_changes,
    trials_of,
)
from airfl_lightning.studies.tuning import Contest, judge, write_tuning

if TYPE_CHECKING:
    import pandas as pd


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
        folder: The study's folder.
        ran: Trials that this launch finished.
        skipped: Trials that had finished before.
        failed: Trials that could not finish.
    """

    folder: Path
    ran: int
    skipped: int
    failed: list[Failure]

    @cached_property
    def tables(self) -> StudyTables:
        """The study's tables, read when first wanted."""
        return read_study(self.folder)

    @property
    def metrics(self) -> "pd.DataFrame":
        """`curves.csv`: a row for each round of each finished trial."""
        return self.tables.curves

    @property
    def results(self) -> "pd.DataFrame":
        """`results.csv`: a row for each scheme and seed."""
        return self.tables.results

    @property
    def tuning(self) -> "pd.DataFrame | None":
        """`tuning.csv`: a row for each candidate, if anything is tuned."""
        return self.tables.tuning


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
    accept_edits: bool = False,
    trust_code: bool = False,
) -> SweepResult:
    """Run the trials that `out` lacks. Ctrl-C or SIGTERM raises `Interrupted` once saved.

    The arguments are those of `airfl sweep`; `quiet` prints nothing.
    """
    where = Backend(backend, workers, address, cpus_per_trial, gpus_per_trial)
    if not str(out).strip():
        raise InputError("--out must name a folder, but is empty.")
    out = Path(out).expanduser().absolute()
    say: Callable[[str], None] = (lambda _: None) if quiet else partial(print, flush=True)
    module = f"airfl_lightning.studies.{'training' if study.trains else 'draw'}_trial"
    with ExitStack() as stack:
        earlier = earlier_study(study, out)
        if earlier:
            stack.enter_context(RunFolder(out).locked())
            copy = SourceCopy.of(out)
            stack.enter_context(copy.in_use() if trust_code else copy.offered())
        elif trust_code:
            raise InputError(f"--trust_code would have no effect: {out} holds no study yet.")
        pool = stack.enter_context(closing(where.open(study, module, say)))
        # After the pool, because Ray sets a signal handler of its own.
        stop = stack.enter_context(StopRequest(announce=False))
        runner = Runner(pool, module, stop, say, accept_edits)
        checker = Checker(study, runner, where.default_options, quiet).pinned(earlier)
        study = checker.study
        # Until there is a winner, a tuned point's first candidate stands in for it.
        plan = checker.reported([study.candidates(point)[0] for point in study.points()])
        candidates = checker.candidates()
        checker.require_used(plan + candidates)
        if not earlier:  # A study that is refused leaves no folder behind.
            stack.enter_context(RunFolder(out).locked())
            earlier_study(study, out)
        launch = _Launch(study, out, runner, quiet)
        tuning_trials = launch.begin(plan, candidates)
        contests = launch.tune(tuning_trials) if tuning_trials else {}
        launch.report(_winners(plan, contests, checker), contests)
        _save_summary(out)
    return SweepResult(out, launch.ran, launch.skipped, launch.failed)


class _Launch:
    """The steps of one launch that write to the study's folder, and a count of what they did."""

    def __init__(self, study: Study, out: Path, runner: Runner, quiet: bool) -> None:
        self._study, self._out, self._runner, self._quiet = study, out, runner, quiet
        self.ran = self.skipped = 0
        self.failed: list[Failure] = []

    def begin(self, plan: Plan, candidates: Plan) -> list[Trial]:
        """Refuse a folder with other trials, or make it this study's. Gives the tuning trials."""
        study, out = self._study, self._out
        tuning_trials = self._trials(candidates, f"{TUNING_FOLDER}/")
        refuse_changes([*tuning_trials, *self._trials(plan)], self._runner.accept_edits)
        self._accept_edits(tuning_trials)
        adopt_earlier_runs(tuning_trials, out / TUNING_FOLDER)
        for name in DERIVED_FILES:  # They must never describe an earlier study.
            (out / name).unlink(missing_ok=True)
        write_text(out / STUDY_FILE, study.to_yaml())
        sources = Sources()
        for _, (first, *_) in plan + candidates:
            sources.update(first.sources)
        SourceCopy.of(out).keep(sources)
        if study.trains:
            audit_study(plan + candidates, self._runner, out)
        notices = (one.notice.splitlines() for _, by_seed in plan for one in by_seed)
        for notice in dict.fromkeys(chain(*notices, unswept_notices(study, plan))):
            self._runner.say(notice)
        if study.replay_notice:
            self._runner.say(study.replay_notice)
        return tuning_trials

    def tune(self, trials: Sequence[Trial]) -> dict[str, Contest]:
        """Run the candidates, and judge them."""
        study, out = self._study, self._out
        write_tables(study, [], out)
        missing = [trial for trial in trials if not (trial.result() or trial.diverged())]
        self._run(trials, missing, lambda: write_tuning(study, judge(study, trials), out), True)
        contests = judge(study, trials)
        for scheme, contest in contests.items():
            if contest.all_diverged:
                self.failed.append(Failure(scheme, "Every candidate diverged. Add to `tune`."))
        return contests

    def report(self, plan: Plan, contests: dict[str, Contest]) -> None:
        """Run the trials whose results are reported."""
        study, out = self._study, self._out
        trials = self._trials(plan)
        self._accept_edits(trials)
        if spare := adopt_earlier_runs(trials, out):
            self._runner.say(
                f"{len(spare)} run(s) such as {spare[0].relative_to(out)} are no longer in the "
                "study. They stay on disk and in TensorBoard, but not in the tables."
            )
        lost = {scheme for scheme, contest in contests.items() if not contest.winner}
        missing = [trial for trial in trials if not trial.result()]
        self._run(trials, missing, partial(write_tables, study, trials, out, lost), False)

    def _trials(self, plan: Plan, prefix: str = "") -> list[Trial]:
        trials = trials_of(self._study, plan, self._out, prefix)
        recall(trials, self._out)
        return trials

    def _accept_edits(self, trials: Sequence[Trial]) -> None:
        if self._runner.accept_edits and (count := record_edits(trials)):
            self._runner.say(f"{count} trial(s) are kept despite edited code, and record that.")

    def _run(
        self,
        trials: Sequence[Trial],
        missing: Sequence[Trial],
        save_tables: Callable[[], None],
        tuning: bool,
    ) -> None:
        done, unit = len(trials) - len(missing), "round" if self._study.trains else "draw"
        kind = "tuning " * tuning
        self._runner.say(f"{len(trials)} {kind}trial(s), of which {done} finished earlier.")
        try:
            if missing:
                save_tables()
            run_trials(missing, self._runner, unit, self._quiet, save_tables, tuning)
        finally:
            save_tables()
        remember(trials, self._out)
        failed = [
            Failure(t.name, t.error) for t in missing if t.error and not (tuning and t.diverged())
        ]
        self.ran += len(missing) - len(failed)
        self.skipped += done
        self.failed += failed


def _save_summary(out: Path) -> None:
    from airfl_lightning.studies.comparison import compare, render

    tables = read_study(out)
    if tables.filled:
        write_text(out / SUMMARY_CSV, render(compare(tables, tables.filled), "csv"))
        main = [name for name in ("accuracy", "loss", "mse") if name in tables.filled]
        write_text(out / SUMMARY_MARKDOWN, render(compare(tables, main), "markdown"))


def _winners(plan: Plan, contests: dict[str, Contest], checker: Checker) -> Plan:
    """The plan with each tuned point's winner, and without the points that have none."""
    winners = {scheme: c.winner.point for scheme, c in contests.items() if c.winner}
    changed = [winners[p.scheme] for p, _ in plan if winners.get(p.scheme, p).tuned != p.tuned]
    by_scheme = {
        point.scheme: (point, by_seed) for point, by_seed in plan + checker.reported(changed)
    }
    return [entry for name, entry in by_scheme.items() if name in winners or name not in contests]
