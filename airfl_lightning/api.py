"""`airfl.sweep`, `load`, `table` and `plot`: the commands of those names, for Python."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import flatten, from_keywords
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.result import RunResult
from airfl_lightning.studies.folders import folder_of, is_run, read_metrics, read_tables
from airfl_lightning.studies.study import KEYS, Study, read_study_file
from airfl_lightning.studies.sweep import SweepResult, run_study
from airfl_lightning.studies.tables import StudyTables, read_study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def sweep(
    study: Study | Mapping[str, Any] | str | Path | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    *,
    backend: str = "local",
    address: str | None = None,
    cpus_per_trial: int | None = None,
    gpus_per_trial: float = 0,
    accept_edits: bool = False,
    trust_code: bool = False,
    quiet: bool = False,
    **parts: Any,
) -> SweepResult:
    """Run a study, as in `sweep(variants={"mine": {"design": Mine}}, seeds=5, rounds=20)`.

    Wherever an option takes a name, it takes an object too, also one defined in a notebook.
    Failed trials give a warning, and are listed in the result's `failed`.

    Args:
        study: A study file, or a mapping of its keys.
        out: The study's folder, where finished trials are kept. By default a new one under runs/.
        workers: As in `airfl sweep`, like the six after it.
        quiet: Print nothing.
        parts: Keys of a study, such as `grid`, `variants`, `tune` and `seeds`, which replace
            those of `study`. Any other keyword is an option of `base`, spelt as for `train`.
    """
    plan = _study(study, parts)
    folder = RunFolder.new().path if out is None else out
    try:
        result = run_study(
            *(plan, folder, workers),
            backend=backend,
            address=address,
            cpus_per_trial=cpus_per_trial,
            gpus_per_trial=gpus_per_trial,
            quiet=quiet,
            accept_edits=accept_edits,
            trust_code=trust_code,
        )
    finally:
        if out is None:
            with suppress(OSError):  # A study that was refused has left it empty.
                Path(folder).rmdir()
    if not quiet:
        from airfl_lightning.studies.report import report

        print(f"\n{report(result.tables)}\n\nSaved in {folder}")
    if result.failed:
        warnings.warn(f"{len(result.failed)} failed, first {result.failed[0]}", stacklevel=2)
    return result


def load(source: Any) -> RunResult | StudyTables:
    """Read the folder of a run or a study. Either has `.metrics`, with a row for each round."""
    folder = folder_of(source)
    if not is_run(folder):
        return read_study(folder)
    summary = RunFolder(folder).read_summary()
    if summary.get("status") != "finished" or summary["round"]:  # A budget may allow no round.
        read_metrics(RunFolder(folder))
    return RunResult(folder, summary)


def table(
    source: Any,
    metrics: str | Sequence[str] | None = None,
    *,
    format: str | None = None,
    target: float | str | None = None,
    baseline: str | Mapping[str, Any] | None = None,
    lines: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    across: str | None = None,
) -> "pd.DataFrame | str":
    """Compare a study's schemes: a DataFrame with a row for each, or text in a `format`.

    The DataFrame's `attrs["notes"]` are the notes that hold for all of its columns.

    Args:
        source: A folder, or what `train`, `sweep` or `load` returned.
        metrics: Logged columns, as in `loss` or `mean:senders`. By default accuracy, or else loss.
        format: `latex`, `markdown` or `csv`.
        target: A level of the first metric, or text such as `loss<=0.5`.
        baseline: A variant or `{option: value}`, instead of the study's.
        lines: The schemes to show, in order: variants, or values such as `10 dBW`.
        rename: New text for a variant, a value or a whole name.
        across: A swept option. The text then has only the means, with a column for each value.
    """
    from airfl_lightning.studies.comparison import compare, render
    from airfl_lightning.studies.comparison.cells import general_notes

    if across is not None and format is None:
        raise InputError("`across` needs a `format`. The DataFrame has a row for each scheme.")
    tables = read_tables(folder_of(source))
    found = compare(
        tables, metrics, target=target, baseline=baseline, lines=lines, rename=rename, across=across
    )
    found.frame.attrs["notes"] = general_notes(found)
    return found.frame if format is None else render(found, format)


def plot(
    source: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    along: str | None = None,
    lines: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    out: str | Path | None = None,
    trust_code: bool = False,
    xlabel: str | None = None,
    ylabel: str | None = None,
    xlim: Sequence[float | None] | None = None,
    ylim: Sequence[float | None] | None = None,
    percent: bool = False,
    bands: bool = True,
) -> "Figure | dict[str, Figure]":
    """Draw one matplotlib figure of `y` against `x`, or without them the usual set, by name.

    Args:
        source: A folder, or what `train`, `sweep` or `load` returned.
        x: A logged column, a swept option or `variant`. By default the round.
        y: A logged column or a numeric option. By default accuracy, or else loss.
        along: What a line follows if `x` is logged: `round`, or a swept option.
        lines: The schemes to show, in order: variants, or values such as `10 dBW`.
        rename: New text for a variant, a value or a whole name.
        out: A folder for each figure's PDF, PNG and CSV. By default nothing is written.
        trust_code: Run a user's channel class that the folder names, to draw the placement.
        xlabel: Text for the horizontal axis of one figure; `ylabel` likewise.
        xlim: That axis's lower and upper limit, either of which may be None; `ylim` likewise.
        percent: Show accuracy, and other fractions, in percent.
        bands: Whether to draw the bands and error bars.
    """
    from airfl_lightning.studies.figures.drawing import draw
    from airfl_lightning.studies.figures.look import Look

    look = Look(xlabel, ylabel, xlim, ylim, percent, bands)
    gallery = draw(folder_of(source), out, x, y, along, lines, rename, trust_code, look)
    if gallery.remarks:
        print(*gallery.remarks, sep="\n")
    return gallery.figures if x is None and y is None else next(iter(gallery.figures.values()))


def _study(given: Study | Mapping[str, Any] | str | Path | None, parts: dict[str, Any]) -> Study:
    if isinstance(given, str | Path):
        if not parts:
            return Study.from_file(given)
        given = read_study_file(given)
    if isinstance(given, Study):
        given = given.to_mapping()
    if not isinstance(given, Mapping | None):
        raise InputError(f"Give a study as a file, a mapping or keywords, not as {given!r}.")
    mapping = {**(given or {}), **{key: parts[key] for key in KEYS if key in parts}}
    options = from_keywords({key: value for key, value in parts.items() if key not in KEYS})
    if isinstance(base := mapping.get("base") or {}, Mapping):
        mapping["base"] = flatten(base) | flatten(options)
    return Study.from_mapping(mapping)
