"""The numbers of a comparison: means, paired differences, and the cost of reaching a target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.comparison.target import COSTS, Target, read_target
from airfl_lightning.studies.labels import Names, require_distinct
from airfl_lightning.studies.marks import Mark, marks_by_scheme
from airfl_lightning.studies.quantities import Quantity, find_quantity
from airfl_lightning.studies.statistics import (
    Interval,
    differences_by_seed,
    holm,
    mean_interval,
    zero_mean_p_value,
)
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.study_keys import read_baseline
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.terms import budgets_in, unaffordable

Row = dict[str, Any]
_NOTHING = pd.Series(dtype=float)


@dataclass(frozen=True)
class Comparison:
    """A row for each scheme, and what its columns are about.

    Attributes:
        marks: Those of each row.
        across: A swept option. A table for reading then has a column for each of its values.
    """

    frame: pd.DataFrame
    tables: StudyTables
    names: Names
    marks: list[list[Mark]]
    metrics: list[Quantity]
    target: Target | None
    across: str | None = None


def compare(
    tables: StudyTables,
    metrics: str | Sequence[str] | None = None,
    *,
    target: float | str | None = None,
    baseline: str | Mapping[str, Any] | None = None,
    lines: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    across: str | None = None,
) -> Comparison:
    """Compare the finished trials. The arguments are those of `airfl table`."""
    if tables.curves.empty:
        raise InputError("No trial has finished.")
    if across is not None:
        across = find_quantity(tables, across, "--across").column
        if across not in tables.grid:
            swept = ", ".join(tables.grid) or "none"
            raise InputError(f"--across needs a swept option, not {across}. The study has {swept}.")
        if target is not None or baseline is not None:
            raise InputError("--across shows means alone: leave out --target and --baseline.")
    study = _with_baseline(tables.study, baseline)
    names, quantities = Names(study, lines, rename), _quantities(tables, metrics)
    rows = _describe(tables, names)
    for quantity in quantities:
        _add_metric(rows, quantity, tables)
    goal = None if target is None else read_target(tables, target, quantities[0].column)
    if goal:
        _add_target(rows, goal, tables)
    frame = pd.DataFrame(rows)
    if budgets_in(study):
        ends = tables.curves.groupby(["scheme", "seed"])["round"].max().groupby("scheme")
        frame["fewest_rounds"] = frame["scheme"].map(ends.min())
        frame["most_rounds"] = frame["scheme"].map(ends.max())
        frame["unaffordable"] = frame["scheme"].map(unaffordable(tables)).fillna(0).astype(int)
    frame = frame.assign(is_sample=True) if tables.is_sample else frame
    of_scheme = marks_by_scheme(tables)
    marks = [of_scheme[scheme] for scheme in frame["scheme"]]
    if any(marks):
        frame["marks"] = [" ".join(dict.fromkeys(mark.column for mark in own)) for own in marks]
    return Comparison(frame, tables, names, marks, quantities, goal, across)


def _with_baseline(study: Study, baseline: str | Mapping[str, Any] | None) -> Study:
    if baseline is None:
        return study
    if isinstance(baseline, str) and baseline not in study.variants:
        values = [{option: value} for option in study.grid for value in study.grid[option]]
        named = {study.name("", one): one for one in values}
        named |= {f"{o}={name.split('=', 1)[-1]}": one for name, one in named.items() for o in one}
        named |= {
            p.scheme: {"variant": p.variant} | p.coordinates for p in study.points() if p.variant
        }
        baseline = named.get(baseline, baseline)
    given = baseline if isinstance(baseline, str) else dict(baseline)
    return replace(study, baseline=read_baseline(given, study.grid, study.variants))


def _quantities(tables: StudyTables, metrics: str | Sequence[str] | None) -> list[Quantity]:
    if metrics is None:
        metrics = [name for name in ("accuracy", "loss", "mse") if name in tables.filled][:1]
    asked = [metrics] if isinstance(metrics, str) else metrics
    quantities = list(dict.fromkeys(find_quantity(tables, name, "--metrics") for name in asked))
    if not quantities:
        raise InputError("--metrics names nothing.")
    for quantity in (quantity for quantity in quantities if quantity.how is None):
        raise InputError(f"--metrics takes logged columns, but {quantity.name} is an option.")
    return quantities


def _describe(tables: StudyTables, names: Names) -> list[Row]:
    study, rows = names.study, []
    by_scheme = dict(iter(tables.results.groupby("scheme")))
    for point in names.points:
        trials = by_scheme[point.scheme]
        row: Row = {"scheme": point.scheme, "name": names.label(point.variant, point.coordinates)}
        row |= {"name": row["name"] or point.scheme, "variant": point.variant}
        row |= {option: trials[option].iloc[0] for option in (*study.grid, *study.tuned_options)}
        row["seeds"] = int((trials["status"] == "finished").sum())
        rows.append(row | ({"baseline": study.baseline_of(point) or ""} if study.baseline else {}))
    require_distinct(row["name"] for row in rows)
    return rows


def _add_metric(rows: list[Row], quantity: Quantity, tables: StudyTables) -> None:
    name, trials = quantity.name, tables.results.groupby("scheme")["trial"].agg(tuple)
    values = {s: v.droplevel("scheme") for s, v in quantity.per_trial(tables).groupby("scheme")}
    # Schemes that share their trials make one test, and nothing is tested against itself.
    tests: dict[tuple[Any, Any], float] = {}
    for row in rows:
        ours = values.get(row["scheme"], _NOTHING)
        row |= _columns(f"{name}_mean", name, mean_interval(ours)) | {f"{name}_seeds": len(ours)}
        if "baseline" in row:
            pair = trials[row["scheme"]], trials.get(row["baseline"])
            theirs = _NOTHING if pair[0] == pair[1] else values.get(row["baseline"], _NOTHING)
            differences, stem = differences_by_seed(ours, theirs), f"{name}_difference"
            row |= _columns(stem, stem, mean_interval(differences))
            row[f"{name}_pairs"] = len(differences)
            row[f"{name}_p"] = tests[pair] = zero_mean_p_value(differences)
    adjusted = dict(zip(tests, holm(list(tests.values())), strict=True))
    for row in (row for row in rows if "baseline" in row):
        row[f"{name}_p_holm"] = adjusted[trials[row["scheme"]], trials.get(row["baseline"])]


def _add_target(rows: list[Row], target: Target, tables: StudyTables) -> None:
    costs = dict(iter(target.costs(tables).groupby("scheme")))
    for row in rows:
        reached = costs.get(row["scheme"], ())
        row |= {"target": str(target), "reached": len(reached)}
        for cost in COSTS:
            # A mean over the seeds that got there would favour a scheme that often fails.
            by_all = len(reached) == len(tables.study.seeds)
            interval = mean_interval(costs[row["scheme"]][cost] if by_all else math.nan)
            row |= _columns(f"{cost}_to_target", f"{cost}_to_target", interval)


def _columns(mean: str, stem: str, interval: Interval) -> Row:
    return {mean: interval.mean, f"{stem}_low": interval.low, f"{stem}_high": interval.high}
