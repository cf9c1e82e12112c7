"""A comparison as text: groups of columns with rounded cells, and the notes that explain them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import pandas as pd

from airfl_lightning.studies.comparison.numbers import Comparison
from airfl_lightning.studies.comparison.target import COSTS
from airfl_lightning.studies.labels import (
    AIRTIME,
    ENERGY,
    PARTS,
    SPENT,
    choice_label,
    require_distinct,
)
from airfl_lightning.studies.marks import Mark, mark_notes, marked
from airfl_lightning.studies.quantities import Quantity
from airfl_lightning.studies.terms import terms_notes

NONE, EDGE = "\N{EN DASH}", "\N{DAGGER}"
_HEADINGS = {"accuracy": "Accuracy", "loss": "Loss", "mse": "MSE"}
_HEADINGS |= {AIRTIME: "Total airtime", ENERGY: "Total energy"}
_HEADINGS |= {column: f"Total {SPENT[column]}" for column in PARTS}


class Number(str):
    """A cell such as `0.82 ± 0.01` or `(1.94 ± 0.17)e5`, which a format may set as mathematics."""


@dataclass(frozen=True)
class Group:
    """Columns that belong together, each a heading and then its cells, and what they mean."""

    columns: list[list[str]]
    note: str


def layout(comparison: Comparison) -> tuple[list[str], list[Group]]:
    """The rows' names, and everything to the right of them."""
    if comparison.across:
        return _across(comparison, comparison.across)
    groups = [tuned] if (tuned := _tuned(comparison)).columns else []
    groups += [_rounds(comparison)] if "most_rounds" in comparison.frame else []
    groups += [_metric(comparison, quantity) for quantity in comparison.metrics]
    groups += [_target(comparison)] if comparison.target else []
    return list(map(marked, comparison.frame["name"], comparison.marks)), groups


def general_notes(comparison: Comparison) -> list[str]:
    """What holds for every column."""
    tables, seeds = comparison.tables, len(comparison.tables.study.seeds)
    frame = comparison.frame
    counts = (count for one in comparison.metrics for count in frame[f"{one.name}_seeds"])
    most = "at most " * any(0 < count < seeds for count in counts) + str(seeds)
    notes = [f"Means over {most} seeds, ± half the 95% interval." if seeds > 1 else "One seed."]
    if (frame["seeds"] + frame.get("unaffordable", 0) < seeds).any():
        notes.append("Not all trials have finished, which can flatter a scheme that fails.")
    notes += terms_notes(tables, dict(zip(frame["scheme"], frame["name"], strict=True)))
    notes += mark_notes(chain(*comparison.marks))
    return notes + ["Embedded MNIST sample, not full MNIST."] * tables.is_sample


def _across(comparison: Comparison, option: str) -> tuple[list[str], list[Group]]:
    names, places = comparison.names, []
    marks: dict[str, list[Mark]] = {}
    for point, own in zip(names.points, comparison.marks, strict=True):
        others = {o: value for o, value in point.coordinates.items() if o != option}
        row = names.label(point.variant, others) or "base"
        places.append((row, names.heading(option, point.coordinates[option])))
        marks.setdefault(row, []).extend(own)
    require_distinct(", ".join(place) for place in places)
    rows, shown = (list(dict.fromkeys(side)) for side in zip(*places, strict=True))
    every = (names.heading(option, value) for value in names.study.grid[option])
    headings = [heading for heading in dict.fromkeys(every) if heading in shown]
    groups: list[Group] = []
    for quantity in comparison.metrics:
        (metric, *means), note = _means(comparison, quantity)
        if not groups and comparison.tables.study.tuned_options:
            edges = _edges(comparison)
            means = [
                type(mean)(mean + EDGE * bool(edges.get(point.scheme)))
                for mean, point in zip(means, names.points, strict=True)
            ]
            note = f"{_tuning_note(means)} {note}"
        cells, lead = dict(zip(places, means, strict=True)), f"{metric}, "
        columns = [
            [lead * (len(comparison.metrics) > 1) + h, *(cells.get((r, h), NONE) for r in rows)]
            for h in headings
        ]
        groups.append(Group(columns, note))
    return [marked(row, marks[row]) for row in rows], groups


def _rounds(comparison: Comparison) -> Group:
    cells = ["Last round"]
    for row in comparison.frame.to_dict("records"):
        ends = [0] * bool(row["unaffordable"]) + [row["fewest_rounds"], row["most_rounds"]]
        ends = [int(end) for end in ends if not math.isnan(end)]
        cells.append(" to ".join(dict.fromkeys(map(str, (ends[0], ends[-1])))) if ends else NONE)
    return Group([cells], "Last round: its range over the seeds.")


def _tuned(comparison: Comparison) -> Group:
    study, frame, edges = comparison.tables.study, comparison.frame, _edges(comparison)
    columns = []
    for option in study.tuned_options:
        cells = [study.name("", {option: ""}).removesuffix("=")]
        for scheme, value in zip(frame["scheme"], frame[option], strict=True):
            mark = EDGE * (option in edges.get(scheme, "").split())
            cells.append(
                NONE if pd.isna(value) or value == "" else choice_label(option, value) + mark
            )
        if set(cells[1:]) != {NONE}:
            columns.append(cells)
    return Group(columns, _tuning_note([cell for cells in columns for cell in cells]))


def _edges(comparison: Comparison) -> dict[str, str]:
    tuning = comparison.tables.tuning
    return {} if tuning is None else dict(tuning[tuning["winner"]][["scheme", "edge"]].to_numpy())


def _tuning_note(cells: Sequence[str]) -> str:
    edge = f" {EDGE} At the edge of the values tried." * any(c.endswith(EDGE) for c in cells)
    return f"Tuned on held-out training data, with other seeds.{edge}"


def _means(comparison: Comparison, quantity: Quantity) -> tuple[list[str], str]:
    """A metric's column, and its note."""
    frame, name = comparison.frame, quantity.name
    heading = _HEADINGS.get(name, name)
    over = "rounds" if comparison.tables.trains else "draws"
    how = "last value" if quantity.how == "last" else f"{quantity.how} over the {over}"
    means = _intervals(frame[f"{name}_mean"], frame[f"{name}_high"], _decimals(frame, name))
    too_dear = frame.get("unaffordable", 0 * frame["seeds"]) == len(comparison.tables.study.seeds)
    means = ["over budget" if dear else mean for mean, dear in zip(means, too_dear, strict=True)]
    return [heading, *means], f"{heading}: each trial's {how}."


def _metric(comparison: Comparison, quantity: Quantity) -> Group:
    frame, name, study = comparison.frame, quantity.name, comparison.names.study
    means, note = _means(comparison, quantity)
    columns, decimals = [means], _decimals(frame, name)
    counts = frame[f"{name}_seeds"]
    if ((counts > 0) & (counts < len(study.seeds))).any():
        columns.append(["Seeds", *map(str, counts)])
    if study.baseline and frame[f"{name}_pairs"].any():
        stem, adjusted = f"{name}_difference", frame[f"{name}_p_holm"]
        columns.append(
            ["Difference", *_intervals(frame[stem], frame[f"{stem}_high"], decimals, "+")]
        )
        others = {k: v for k, v in study.baseline.items() if k != "variant"}
        baseline = comparison.names.label(study.baseline.get("variant", ""), others)
        note += f" Difference: from {baseline or 'the baseline'}, paired by seed."
        if ((frame[f"{name}_pairs"] > 0) & (frame[f"{name}_pairs"] < len(study.seeds))).any():
            columns.append(["Pairs", *map(str, frame[f"{name}_pairs"])])
        if adjusted.notna().any():
            columns.append(["p", *map(_p_value, adjusted)])
            note += " p: paired t-test, with Holm's correction over the column."
    elif study.baseline and frame["baseline"].any():
        note += " No difference is given: a scheme or the baseline has no values, or they are one."
    return Group(columns, note)


def _target(comparison: Comparison) -> Group:
    frame, target, seeds = comparison.frame, comparison.target, len(comparison.tables.study.seeds)
    assert target
    logs_it = set(comparison.tables.curves.dropna(subset=target.column)["scheme"])
    short = []
    for scheme, reached, finished in frame[["scheme", "reached", "seeds"]].to_numpy():
        text = "never" if not reached and finished == seeds else f"{reached} of {seeds} seeds"
        short.append(text if scheme in logs_it else NONE)
    columns = []
    for cost in COSTS:
        means, highs = frame[f"{cost}_to_target"], frame[f"{cost}_to_target_high"]
        cells = _intervals(means, highs, 1 if cost == "rounds" else None)
        rows = zip(cells, short, frame["reached"], strict=True)
        columns.append([cost.capitalize(), *(c if n == seeds else text for c, text, n in rows)])
    note = (
        f"Rounds, airtime (channel uses) and energy (W \N{MULTIPLICATION SIGN} channel uses) until "
        f"{target.column} is first at {'least' if target.rises else 'most'} {target.level:g}"
    )
    if (gap := target.widest_gap(comparison.tables)) > 1:
        note += f", checked up to {gap} rounds apart"
    if (frame["reached"] < seeds).any():
        note += "; unless all seeds got there, how many did"
    return Group(columns, f"{note}.")


def _decimals(frame: pd.DataFrame, metric: str) -> int | None:
    """For a whole column, or None if its sizes call for powers of ten."""
    means, highs = frame[f"{metric}_mean"], frame[f"{metric}_high"]
    sizes = [abs(mean) for mean in means if math.isfinite(mean) and mean] or [1.0]
    if metric.startswith("accuracy") and max(sizes) <= 1:
        decimals = 3
    elif 0.01 <= max(sizes) < 1e5 and max(sizes) <= 100 * min(sizes):
        decimals = max(0, 2 - math.floor(math.log10(min(sizes))))
    else:
        return None
    # One more, if an interval would otherwise read as zero.
    return decimals + any(0 < half < 0.5 * 10**-decimals for half in highs - means)


def _intervals(
    means: Sequence[float], highs: Sequence[float], decimals: int | None, sign: str = ""
) -> list[str]:
    return [_interval(m, high - m, decimals, sign) for m, high in zip(means, highs, strict=True)]


def _interval(mean: float, half: float, decimals: int | None, sign: str) -> str:
    if math.isnan(mean):
        return NONE
    if math.isinf(mean):
        return str(mean)
    half, power = half if math.isfinite(half) and half > 1e-12 * abs(mean) else 0.0, 0
    if decimals is None:
        if not (size := max(abs(mean), half)):
            return Number("0")
        power = int(f"{size:.2e}".partition("e")[2])
        decimals, power = (2 - power, 0) if -2 <= power <= 2 else (2, power)
    scale = 10.0 ** max(power, -300)
    text = f"{mean / scale:{sign}.{decimals}f}" + f" ± {half / scale:.{decimals}f}" * bool(half)
    return Number((f"({text})e{power}" if half else f"{text}e{power}") if power else text)


def _p_value(p: float) -> str:
    return NONE if math.isnan(p) else Number("<0.001" if p < 0.001 else f"{p:.3f}")
