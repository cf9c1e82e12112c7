"""The figures of a study."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.charts import (
    AIRTIME,
    METRICS,
    PROGRESS,
    are_numbers,
    draw_chart,
)
from airfl_lightning.studies.figures.lines import draw_lines
from airfl_lightning.studies.figures.nodes import draw_label_mix, draw_placement
from airfl_lightning.studies.figures.numbers import describe, means, medians
from airfl_lightning.studies.study import Point, Study, value_text
from airfl_lightning.studies.tables import StudyTables, read_study
from airfl_lightning.studies.trials import folder_names

_MOST_LINES = 8
_FINAL_LABELS = {
    "mse": "Median MSE per gradient entry",
    "accuracy": "Final test accuracy (fraction)",
    "loss": "Final test loss",
}


@dataclass(frozen=True)
class _Page:
    """The points that share a figure, and what tells it from its siblings in words and in names."""

    points: list[Point]
    free: list[str]
    heading: str
    suffix: str

    def note(self, text: str) -> str:
        return f"{self.heading}. {text}" if self.heading else text


def plot_study(folder: Path, out: Path) -> Gallery:
    """Draw the finished trials of a study into `out`."""
    tables = read_study(folder)
    study, results = tables.study, tables.results
    finished = results[results["status"] == "finished"]
    if finished.empty:
        raise InputError(f"{folder} has no finished trial to draw. Run the sweep again.")
    gallery = Gallery(out, tables.is_sample)
    if missing := results["trial"].nunique() - finished["trial"].nunique():
        gallery.remarks.append(f"{missing} trial(s) have not finished, and are left out.")
    swept = [option for option, values in study.grid.items() if len(values) > 1]
    for page in _pages(study, swept):
        curves = _with_lines(tables.curves, tables, page)
        (_draw_progress if study.trains else _draw_distribution)(gallery, curves, page)
    for option, word in folder_names(swept).items():
        for page in _pages(study, [other for other in swept if other != option]):
            _draw_against_option(gallery, tables, page, option, word)
    if not swept and len(study.variants) > 1:
        _draw_against_option(gallery, tables, _Page(study.points(), [], "", ""), "variant")
    _draw_nodes(gallery, folder, finished, study.trains)
    return gallery


def summarise(table: pd.DataFrame, by: Sequence[str], metric: str) -> tuple[pd.DataFrame, str]:
    """A metric over each group, and the column to draw: medians for the heavy-tailed MSE."""
    if metric == "mse":
        return medians(table, by, metric), "median"
    return means(table, by, metric), "mean"


def _pages(study: Study, options: list[str]) -> Iterator[_Page]:
    """One figure, or one for each value of the first options if there are too many lines."""
    variants, fixed, free = max(1, len(study.variants)), [], list(options)
    while len(free) > (variants == 1) and (
        variants * math.prod(len(study.grid[option]) for option in free) > _MOST_LINES
    ):
        fixed.append(free.pop(0))
    pages: dict[str, list[Point]] = {}
    for point in study.points():
        heading = study.name("", {o: point.coordinates[o] for o in fixed}) if fixed else ""
        pages.setdefault(heading, []).append(point)
    for heading, name in folder_names(pages).items():
        yield _Page(pages[heading], free, heading, f"_at_{name}" if heading else "")


def _with_lines(
    table: pd.DataFrame, tables: StudyTables, page: _Page, along: str | None = None
) -> pd.DataFrame:
    """The page's rows in the study's order, each with the name of its `line`.

    Points of a variant that share their trials, as error-free training does whatever the antennas,
    make one line.
    """
    trials = tables.results.groupby("scheme")["trial"].agg(tuple)
    alike: dict[tuple[object, ...], list[Point]] = {}
    for point in (point for point in page.points if point.scheme in trials):
        place = value_text(point.coordinates.get(along or ""))
        alike.setdefault((point.variant, place, trials[point.scheme]), []).append(point)
    lines = {}
    for first, *others in alike.values():
        shared = {
            option: first.coordinates[option]
            for option in page.free
            if all(other.coordinates[option] == first.coordinates[option] for other in others)
        }
        variant = "" if along == "variant" else first.variant
        unnamed = "any" if others else ""
        lines[first.scheme] = tables.study.name(variant, shared) if variant or shared else unnamed
    order = pd.DataFrame({"scheme": list(lines), "line": list(lines.values())}, dtype=str)
    return order.merge(table, on="scheme")


def _metrics_in(table: pd.DataFrame) -> list[str]:
    return [metric for metric in METRICS if metric in table and table[metric].notna().any()]


def _draw_progress(gallery: Gallery, curves: pd.DataFrame, page: _Page) -> None:
    airtime = _median_airtime(curves)
    for metric in _metrics_in(curves):
        numbers, y = summarise(curves, ["line", "round"], metric)
        for word, x in PROGRESS.items():
            if x == AIRTIME:
                if airtime is None:
                    continue
                numbers = numbers.merge(airtime, on=["line", "round"])
            name, note = f"{metric}_vs_{word}{page.suffix}", page.note(describe(numbers))
            draw_chart(gallery, name, numbers, metric=metric, x=x, y=y, note=note)


def _median_airtime(curves: pd.DataFrame) -> pd.DataFrame | None:
    """By line and round, over the seeds. None if no line used any."""
    if AIRTIME not in curves or not (curves[AIRTIME] > 0).any():
        return None
    airtime = curves.groupby(["line", "round"])[AIRTIME].median().reset_index()
    logged = airtime.groupby("line")[AIRTIME].transform("count") > 0
    airtime.loc[logged & (airtime["round"] == 0), AIRTIME] = 0
    return airtime.dropna()


def _draw_distribution(gallery: Gallery, draws: pd.DataFrame, page: _Page) -> None:
    if draws.empty:
        return
    shares = np.arange(1, 200) / 200
    numbers = pd.concat(
        pd.DataFrame({"line": line, "mse": mse.quantile(shares).to_numpy(), "share": shares})
        for line, mse in draws.groupby("line", sort=False)["mse"]
    )
    note = page.note("All draws of all seeds")
    with gallery.draw(f"mse_distribution{page.suffix}", numbers, note) as canvas:
        positive = bool((numbers["mse"] > 0).all())
        draw_lines(canvas, canvas.axes, numbers, "mse", "share", log_x=positive)
        canvas.axes.set(xlabel=METRICS["mse"], ylabel="Share of draws at or below", ylim=(0, 1))


def _draw_against_option(
    gallery: Gallery, tables: StudyTables, page: _Page, option: str, word: str = "variant"
) -> None:
    study = tables.study
    values = study.grid.get(option, list(study.variants))
    rows = _with_lines(tables.results if study.trains else tables.curves, tables, page, option)
    places = {point.scheme: point.coordinates.get(option, point.variant) for point in page.points}
    if not are_numbers(values):
        places = {scheme: value_text(value) for scheme, value in places.items()}
    rows[option] = rows["scheme"].map(places)
    for metric in _metrics_in(rows):
        numbers, y = summarise(rows, ["line", option], metric)
        if are_numbers(values):
            ordered = (line.sort_values(option) for _, line in numbers.groupby("line", sort=False))
            numbers = pd.concat(ordered)
        draw_chart(
            gallery,
            f"{metric}_vs_{word}{page.suffix}",
            numbers,
            metric=metric,
            x=option,
            y=y,
            note=page.note(describe(numbers, "seed" if study.trains else "draw")),
            y_label=(_FINAL_LABELS if study.trains else METRICS)[metric],
            values=values,
        )


def _draw_nodes(gallery: Gallery, study_folder: Path, finished: pd.DataFrame, trains: bool) -> None:
    """The nodes of the first trial that has a radio, or else of the first trial."""
    runs = {
        f"{row.scheme}, seed {row.seed}": RunFolder(study_folder / row.trial)
        for row in finished.drop_duplicates("scheme").itertuples()
    }
    runs = {note: run for note, run in runs.items() if run.config.is_file()}
    if not runs:
        gallery.remarks.append("No placement or label mix: the trials' folders are gone.")
        return
    with_radio = (note for note, run in runs.items() if "channel" in run.saved_options())
    note = next(with_radio, next(iter(runs)))
    draw_placement(gallery, runs[note], note)
    if trains:
        draw_label_mix(gallery, runs[note].read_summary() or {}, note)
