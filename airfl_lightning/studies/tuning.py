"""Choosing each scheme's best candidate, on held-out training data and seeds of its own."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options
from airfl_lightning.studies.study import Point, Study
from airfl_lightning.studies.study_keys import natural_goal
from airfl_lightning.studies.tables import TUNING_FILE, write_rows
from airfl_lightning.studies.trials import UNAFFORDABLE, Trial, uses


@dataclass(frozen=True)
class Candidate:
    """One choice of a scheme's tuned options.

    Attributes:
        values: The tuned options that its trials really use.
        status: `finished`, `diverged`, `unaffordable`, `failed` or `pending`.
        score: The mean of the metric over the tuning seeds, if it has finished.
    """

    point: Point
    values: Options
    trials: list[Trial]
    status: str
    score: float | None


@dataclass(frozen=True)
class Contest:
    """A scheme's candidates.

    Attributes:
        winner: None until all have finished or diverged, and if all have diverged. Of equals, the
            first listed wins. If the budget allows none a round, the first stands for them.
        edges: The options for which the winner has the least or the greatest value tried.
    """

    candidates: list[Candidate]
    metric: str
    winner: Candidate | None
    edges: list[str]

    @property
    def all_diverged(self) -> bool:
        """Whether there can be no winner with these lists."""
        return all(candidate.status == "diverged" for candidate in self.candidates)


def judge(study: Study, trials: Sequence[Trial]) -> dict[str, Contest]:
    """By scheme, how its candidates stand after these tuning trials."""
    of_candidate: dict[tuple[str, str], list[Trial]] = {}
    for trial in trials:
        for point in trial.points:
            of_candidate.setdefault((point.scheme, repr(point.tuned)), []).append(trial)
    return {
        point.scheme: _contest(
            study, [(c, of_candidate[c.scheme, repr(c.tuned)]) for c in study.candidates(point)]
        )
        for point in study.points()
        if study.tune_of(point.variant)
    }


def write_tuning(study: Study, contests: dict[str, Contest], out: Path) -> None:
    """Write `tuning.csv`, with a row for each candidate of each scheme."""
    options = [*study.grid, *study.tuned_options]
    rows = [
        [
            one.trials[0].name.rpartition("/")[0],
            scheme,
            one.point.variant,
            *((one.point.coordinates | one.values).get(option, "") for option in options),
            one.status,
            contest.metric,
            "" if one.score is None else one.score,
            one is contest.winner,
            " ".join(contest.edges) if one is contest.winner else "",
        ]
        for scheme, contest in contests.items()
        for one in contest.candidates
    ]
    header = ["trial", "scheme", "variant", *options, "status", "metric", "score", "winner", "edge"]
    write_rows(out / TUNING_FILE, header, rows)


def _contest(study: Study, entries: list[tuple[Point, list[Trial]]]) -> Contest:
    ended = (t for _, trials in entries for t in trials if t.result())
    finals = {trial: trial.final_figures for trial in ended if not trial.is_unaffordable()}
    regression = any("accuracy" not in figures for figures in finals.values())
    metric = study.tuning.metric or ("loss" if regression else "accuracy")
    for trial, figures in finals.items():
        if metric not in figures:
            raise InputError(
                f"`tuning` asks for {metric}, but {trial.name} logs only {', '.join(figures)}."
            )
    distinct: dict[Trial, Candidate] = {}  # Values that a scheme sets aside share their trials.
    for point, trials in entries:
        scores = [finals[trial][metric] for trial in trials if trial in finals]
        if any(trial.diverged() for trial in trials) or not all(map(math.isfinite, scores)):
            status = "diverged"
        elif any(trial.is_unaffordable() for trial in trials):
            status = UNAFFORDABLE
        elif len(scores) == len(trials):
            status = "finished"
        else:
            status = "failed" if any(trial.error for trial in trials) else "pending"
        score = statistics.fmean(scores) if status == "finished" else None
        values = {k: v for k, v in point.tuned.items() if uses(trials[0].options, k)}
        distinct.setdefault(trials[0], Candidate(point, values, trials, status, score))
    candidates = list(distinct.values())
    finished = [one for one in candidates if one.status == "finished"]
    # A candidate that failed for another reason might have been the best.
    if any(one.status in ("failed", "pending") for one in candidates):
        return Contest(candidates, metric, None, [])
    if not finished:
        too_dear = (one for one in candidates if one.status == UNAFFORDABLE)
        return Contest(candidates, metric, next(too_dear, None), [])
    best = max if (study.tuning.goal or natural_goal(metric)) == "max" else min
    winner = best(finished, key=lambda one: one.score or 0.0)
    return Contest(candidates, metric, winner, _edges(study, winner))


def _edges(study: Study, winner: Candidate) -> list[str]:
    edges = []
    for option, value in winner.values.items():
        numbers = [
            v for v in study.tune_of(winner.point.variant)[option] if type(v) in (int, float)
        ]
        if len(numbers) > 1 and type(value) is not bool and value in (min(numbers), max(numbers)):
            edges.append(option)
    return edges
