"""The figures of a study: the usual set, or the one that a user asks for."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.budgets import BUDGETS
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.figures.against import Plotter
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.charts import METRICS, PROGRESS
from airfl_lightning.studies.figures.lines import draw_lines
from airfl_lightning.studies.figures.nodes import draw_label_mix, draw_placement
from airfl_lightning.studies.figures.pages import Page, pages, whole_page
from airfl_lightning.studies.folders import read_tables
from airfl_lightning.studies.labels import AIRTIME, SPENT, Names
from airfl_lightning.studies.marks import marks_by_scheme
from airfl_lightning.studies.quantities import find_quantity
from airfl_lightning.studies.terms import budgets_in, unaffordable_notes
from airfl_lightning.studies.trials import UNAFFORDABLE, folder_names


def plot_study(plotter: Plotter, folder: Path, trust_code: bool) -> None:
    """Draw the usual figures of a study's finished trials."""
    tables, names, gallery = plotter.tables, plotter.names, plotter.gallery
    metrics = [find_quantity(tables, name, "--y") for name in METRICS if name in tables.filled]
    gallery.look.require_fraction(*(metric.column for metric in metrics))
    limited = [BUDGETS[name] for name in budgets_in(tables.study) if BUDGETS[name] in tables.filled]
    axes = PROGRESS | {SPENT[total].replace(" ", "_"): total for total in limited}
    if AIRTIME not in tables.filled or not (tables.curves[AIRTIME] > 0).any():
        del axes["airtime"]
    for page in pages(names, names.swept):
        if not tables.trains:
            _draw_distribution(plotter, page)
            continue
        for y in metrics:
            for word, x in axes.items():
                plotter.over_rounds(f"{y.name}_vs_{word}{page.suffix}", page, x, y.column)
    by_variant = {"variant": "variant"} if len(tables.study.variants) > 1 else {}
    for option, word in (folder_names(names.swept) or by_variant).items():
        for page in pages(names, [other for other in names.swept if other != option]):
            for y in metrics:
                plotter.over_option(f"{y.name}_vs_{word}{page.suffix}", page, option, y)
    finished = tables.results[tables.results["status"] == "finished"]
    chosen = finished[finished["scheme"].isin([point.scheme for point in names.points])]
    _draw_nodes(gallery, folder, chosen, tables.trains, trust_code)


def plot_chosen(plotter: Plotter, x: str | None, y: str | None, along: str | None) -> None:
    """Draw one figure of a study or a run. The arguments are those of `airfl plot`."""
    tables, names = plotter.tables, plotter.names
    usual = next((name for name in ("accuracy", "loss") if name in tables.filled), "mse")
    across = find_quantity(tables, "round" if x is None else x, "--x")
    up = find_quantity(tables, usual if y is None else y, "--y")
    if up.how is None and tables.curves[up.column].dtype.kind not in "if":
        raise InputError(f"--y {up.name} is not a number. Give it as --x.")
    plotter.gallery.look.require_fraction(up.column, across.column)
    (name,) = folder_names([f"{up.name}_vs_{across.name}"]).values()
    is_axis = across.name in tables.grid or (across.name == "variant" and tables.study.variants)
    if along is not None:
        along = find_quantity(tables, along, "--along").column
        if along not in ([across.name] if is_axis else ["round", "variant", *names.swept]):
            raise InputError(f"--along {along} cannot join the points of --x {across.name}.")
    page = whole_page(names, without=across.name if is_axis else None)
    by_round = all(quantity.how and not quantity.is_stated for quantity in (across, up))
    if along == "round" and not by_round:
        raise InputError(
            f"--along round needs two logged columns, not {across.name} and {up.name}."
        )
    if is_axis:
        plotter.over_option(name, page, across.name, up)
    elif along == "round" or (not along and by_round and plotter.follows_rounds(across.column)):
        plotter.over_rounds(name, page, across.column, up.column)
    elif across.name == "round":
        raise InputError(
            f"--x round needs a --y that is logged round by round, not {up.name}."
            if along is None
            else f"--along {along} cannot join the points of --x round."
        )
    else:
        plotter.over_trials(name, across, up, along)
    if not plotter.gallery.figures:
        raise InputError(f"No chosen line has both {across.name} and {up.name} to draw.")


def open_plotter(
    folder: Path,
    gallery: Gallery,
    lines: str | Sequence[str] | None,
    rename: Mapping[str, str] | None,
) -> Plotter:
    """Read the chosen schemes, and remark on the trials that have nothing to draw."""
    tables = read_tables(folder)
    gallery.is_sample, results = tables.is_sample, tables.results
    unfinished = results[~results["status"].isin(["finished", UNAFFORDABLE])]
    missing = unfinished["trial"].replace("", np.nan)
    if list(missing) == ["."]:
        gallery.remark("The run has not finished, and is drawn as far as it has come.")
    elif count := missing.nunique() + missing.isna().sum():
        gallery.remark(f"{count} trial(s) have not finished, and are left out.")
    names = Names(tables.study, lines, rename)
    labels = {p.scheme: names.label(p.variant, p.coordinates) or p.scheme for p in names.points}
    gallery.remarks += unaffordable_notes(tables, labels)
    marks = marks_by_scheme(tables)
    gallery.remarks += [
        f"{label}: {mark.note}" for s, label in labels.items() for mark in marks.get(s, ())
    ]
    return Plotter(tables, names, gallery)


def _draw_distribution(plotter: Plotter, page: Page) -> None:
    lines = page.lines(plotter.tables)
    draws = lines.label(plotter.tables.curves)
    if draws.empty:
        return
    shares = np.arange(1, 200) / 200
    numbers = pd.concat(
        pd.DataFrame({"line": line, "mse": mse.quantile(shares).to_numpy(), "share": shares})
        for line, mse in draws.groupby("line", sort=False)["mse"]
    )
    note = page.note("All draws of all seeds")
    with plotter.gallery.draw(f"mse_distribution{page.suffix}", numbers, note) as canvas:
        positive = bool((numbers["mse"] > 0).all())
        draw_lines(
            canvas, canvas.axes, numbers, "mse", "share", log_x=positive, styles=lines.styles
        )
        canvas.axes.set(xlabel=METRICS["mse"], ylabel="Share of draws at or below", ylim=(0, 1))


def _draw_nodes(
    gallery: Gallery, study_folder: Path, finished: pd.DataFrame, trains: bool, trust_code: bool
) -> None:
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
    draw_placement(gallery, runs[note], trust_code, note)
    if trains:
        draw_label_mix(gallery, runs[note].read_summary(), note)
