"""A study's statistics, as text for the terminal."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from airfl_lightning.studies.marks import mark_notes, marked, marks_by_scheme
from airfl_lightning.studies.statistics import Interval, mean_interval, paired_difference
from airfl_lightning.studies.study_keys import value_text
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.terms import budgets_in, terms_notes, unaffordable
from airfl_lightning.studies.trials import UNAFFORDABLE

_NONE = "-"


def report(tables: StudyTables) -> str:
    """Each scheme's figures over its finished seeds, then its paired differences."""
    finished = tables.results[tables.results["status"] == "finished"]
    points, marks = tables.study.points(), marks_by_scheme(tables)
    by_seed = {p.scheme: finished[finished["scheme"] == p.scheme].set_index("seed") for p in points}
    figures = [name for name in ("accuracy", "loss") if tables.trains and finished[name].count()]
    # Few seeds can stand for many draws, whose own spread is then the one of interest.
    errors = finished if tables.trains else tables.curves
    errors_of = dict(iter(errors.groupby("scheme")["mse"]))
    ends = ["rounds"] * bool(budgets_in(tables.study) and len(finished))
    rows = [
        [
            marked(scheme, marks[scheme]),
            _count(len(runs), len(tables.study.seeds)),
            *(_span(runs["round"]) for _ in ends),
            *(_interval(mean_interval(runs[name]), ".4f") for name in figures),
            _quantiles(errors_of.get(scheme, pd.Series(dtype=float))),
        ]
        for scheme, runs in by_seed.items()
    ]
    over = "the seeds' median MSE" if tables.trains else "the MSE of all draws"
    lines = [
        *(["Final figures: mean over seeds [95% interval]."] if figures else []),
        f"MSE: median (10% to 90% quantile) of {over}.",
        *_table(["scheme", "seeds", *ends, *figures, "MSE"], rows),
    ]
    differences = []
    for point in points:
        if baseline := tables.study.baseline_of(point):
            ours, theirs = by_seed[point.scheme], by_seed[baseline]
            differences.append(
                [
                    marked(point.scheme, marks[point.scheme]),
                    marked(baseline, marks[baseline]),
                    _count(len(ours.index.intersection(theirs.index)), len(tables.study.seeds)),
                    *(_interval(paired_difference(ours[f], theirs[f]), "+.4f") for f in figures),
                    _decibel_difference(ours["mse"], theirs["mse"]),
                ]
            )
    if differences:
        lines += ["", "Scheme minus baseline, seed by seed: mean [95% interval]."]
        lines += _table(["scheme", "baseline", "pairs", *figures, "median MSE (dB)"], differences)
    if notes := tuning_notes(tables):
        lines += ["", *notes]
    lines += ["", *terms_notes(tables, {point.scheme: point.scheme for point in points})]
    if len(finished) + sum(unaffordable(tables).values()) < len(tables.results):
        lines += ["", "Unfinished trials are left out, which can flatter a scheme that fails."]
    if notes := mark_notes(chain(*marks.values())):
        lines += ["", *notes]
    if tables.is_sample:
        lines += ["", "These results are on the embedded MNIST sample, not on full MNIST."]
    return "\n".join(lines)


def tuning_notes(tables: StudyTables) -> list[str]:
    """Each scheme's winner, and whether its list should be longer."""
    if tables.tuning is None:
        return []
    study, rows = tables.study, []
    for scheme, candidates in tables.tuning.groupby("scheme", sort=False):
        diverged = int((candidates["status"] == "diverged").sum())
        notes = [f"{diverged} of {len(candidates)} diverged"] * bool(diverged)
        if too_dear := int((candidates["status"] == UNAFFORDABLE).sum()):
            notes.append(f"{too_dear} of {len(candidates)} cannot afford one round")
        values = "no winner"
        for winner in candidates[candidates["winner"]].to_dict("records"):
            chosen = {o: winner[o] for o in study.tuned_options if pd.notna(winner[o])}
            values = ", ".join(f"{o}={value_text(v)}" for o, v in chosen.items() if v != "")
            notes += [f"{option} is at the edge of its list" for option in winner["edge"].split()]
        rows.append([str(scheme), values or _NONE, "; ".join(notes)])
    return [
        f"Tuned by {' or '.join(tables.tuning['metric'].unique())} on "
        f"{100 * study.tuning.validation:g}% of the training data, with "
        f"{len(study.tuning.seeds)} other seed(s).",
        *_table(["scheme", "winner", "note"], rows),
    ]


def _count(have: int, wanted: int) -> str:
    return str(have) if have == wanted else f"{have} of {wanted}"


def _span(rounds: pd.Series) -> str:
    ends = dict.fromkeys(f"{end:.0f}" for end in (rounds.min(), rounds.max()))
    return " to ".join(ends) if len(rounds) else _NONE


def _interval(interval: Interval, style: str) -> str:
    mean, low, high = (format(value, style) for value in interval)
    if math.isnan(interval.mean):
        return _NONE
    return mean if math.isnan(interval.low) else f"{mean} [{low}, {high}]"


def _quantiles(errors: pd.Series) -> str:
    if not errors.count():
        return _NONE
    low, median, high = errors.quantile([0.1, 0.5, 0.9])
    return f"{median:.3g}" if low == high else f"{median:.3g} ({low:.3g} to {high:.3g})"


def _decibel_difference(ours: pd.Series, theirs: pd.Series) -> str:
    if not ((ours > 0).all() and (theirs > 0).all()):  # Nothing has a ratio to no error.
        return _NONE
    return _interval(paired_difference(10 * np.log10(ours), 10 * np.log10(theirs)), "+.2f")


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
