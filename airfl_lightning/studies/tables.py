"""`results.csv`, with a row a trial, and `curves.csv`, with a row a round of a trial."""

import csv
import io
import itertools
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import atomic_write
from airfl_lightning.options.migration import current_paths
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.study_keys import SETTING, value_text
from airfl_lightning.studies.trials import UNAFFORDABLE, Trial

if TYPE_CHECKING:
    import pandas as pd

STUDY_FILE, RESULTS_FILE, CURVES_FILE = "study.yaml", "results.csv", "curves.csv"
TUNING_FILE, SUMMARY_CSV, SUMMARY_MARKDOWN = "tuning.csv", "summary.csv", "summary.md"
AUDIT_FILE = "audit.csv"
#: What a sweep writes afresh, and how each starts if it is ours, where a user may have one too.
DERIVED_FILES = {RESULTS_FILE: "", CURVES_FILE: "", TUNING_FILE: "trial,", AUDIT_FILE: "scheme,"}
DERIVED_FILES |= {SUMMARY_CSV: "scheme,name,", SUMMARY_MARKDOWN: "| Scheme"}
SAMPLE = "mnist-sample"
EDITS, ENDED_BY = "accepted_edits", "ended_by"
_DATASET = "data.dataset"
_TEXT_COLUMNS = (
    "trial",
    "scheme",
    "variant",
    SETTING,
    "status",
    "dataset",
    "metric",
    "edge",
    EDITS,
    ENDED_BY,
)
# A spreadsheet takes text that starts with one of these for a formula, unless a quote leads.
_NEEDS_QUOTE = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")


@dataclass(frozen=True)
class StudyTables:
    """A study's folder, read back.

    Attributes:
        study: The study that the tables belong to.
        results: A row for each scheme and seed. Only a finished trial has figures.
        curves: A row for each round of each finished row of `results`.
        tuning: A row for each candidate of each scheme, or None if nothing is tuned.
        folder: Where it was read from.
        audit: A row for each finding about a scheme, or None if no stage was audited.
    """

    study: Study
    results: "pd.DataFrame"
    curves: "pd.DataFrame"
    tuning: "pd.DataFrame | None" = None
    folder: Path | None = None
    audit: "pd.DataFrame | None" = None

    def __repr__(self) -> str:
        finished = (self.results["status"] == "finished").sum()
        return f"<Study in {self.folder}: {finished} of {len(self.results)} results>"

    @property
    def metrics(self) -> "pd.DataFrame":
        """`curves`, under the name that a run's result has for its rounds."""
        return self.curves

    @property
    def filled(self) -> list[str]:
        """The logged columns that have a value."""
        return [name for name in self.logged if self.curves[name].notna().any()]

    @property
    def logged(self) -> list[str]:
        """The columns that trials log."""
        columns = list(self.curves.columns)
        return columns[columns.index("round") + 1 :]

    @property
    def grid(self) -> list[str]:
        """The swept options, by flag name."""
        return list(self.study.grid)

    @property
    def trains(self) -> bool:
        """False for a study of channel draws alone."""
        return self.study.trains

    @property
    def is_sample(self) -> bool:
        """Whether any trial used the embedded MNIST sample."""
        return bool((self.results["dataset"] == SAMPLE).any())


def read_study(folder: str | Path) -> StudyTables:
    """Read what a sweep has written. An option's column holds numbers if it can, else text."""
    folder = Path(folder).expanduser()
    for name in (STUDY_FILE, RESULTS_FILE, CURVES_FILE):
        if not (folder / name).is_file():
            raise InputError(f"{folder} has no {name}. Run airfl sweep with it as --out.")
    study = Study.from_file(folder / STUDY_FILE)
    results = _read(folder / RESULTS_FILE)
    # Typed as in the results, which also have the values whose trials have not finished.
    curves = _read(folder / CURVES_FILE, like=results)
    is_tuned = study.tuned_options and (folder / TUNING_FILE).is_file()
    tuning = _read(folder / TUNING_FILE) if is_tuned else None
    audit = _read(folder / AUDIT_FILE) if (folder / AUDIT_FILE).is_file() else None
    tables = StudyTables(study, results, curves, tuning, folder, audit)
    _require_whole(tables, folder)
    return tables


def _require_whole(tables: StudyTables, folder: Path) -> None:
    """Refuse tables that have lost rows, since the last that is left would pass for a result."""
    study, results, key = tables.study, tables.results, ["scheme", "seed"]
    wanted = itertools.product([point.scheme for point in study.points()], study.seeds)
    for scheme, seed in sorted(set(wanted) - set(results.set_index(key).index)):
        raise _damaged(folder / RESULTS_FILE, f"it has no row for {scheme}, seed {seed}")
    counts = tables.curves[tables.curves["round"] > 0].groupby(key).size().to_dict()
    for trial in results[results["status"] == "finished"].to_dict("records"):
        count = counts.get((trial["scheme"], trial["seed"]), 0)
        if not count or count != trial.get("round", count):
            raise _damaged(folder / CURVES_FILE, f"it has {count} round(s) of {trial['trial']}")


def _damaged(file: Path, cause: object) -> InputError:
    return InputError(f"{file} is damaged ({cause}). Run the sweep again.")


def write_tables(
    study: Study, trials: Sequence[Trial], out: Path, lost: Collection[str] = ()
) -> None:
    """Write both tables afresh, for these trials alone.

    A scheme without trials is waiting for its tuning, or is among those whose tuning is `lost`.
    """
    of_scheme = {(p.scheme, t.options["seed"]): t for t in trials for p in t.points}
    options = _varying_options(study, trials)
    finals = {t: t.final_figures for t in trials if t.result() and not t.is_unaffordable()}
    remarks = {
        EDITS: {trial: " ".join(trial.accepted_edits()) for trial in finals},
        ENDED_BY: {trial: trial.ended_by() for trial in trials},
    }
    remarks = {name: of_trial for name, of_trial in remarks.items() if any(of_trial.values())}
    leading = ["trial", "scheme", "variant", *options, "seed", "status", *remarks, "dataset"]
    logged = [name for trial in finals for name in next(trial.metrics())]
    figures = ["accuracy", "loss"] * study.trains + ["mse", "total_channel_uses", "total_energy"]
    figures = list(dict.fromkeys([*figures, *logged]))
    metrics = list(dict.fromkeys(["round", *["loss", "accuracy"] * study.trains, "mse", *logged]))
    results, finished = [], []
    for point, seed in itertools.product(study.points(), sorted(study.seeds)):
        trial = of_scheme.get((point.scheme, seed))
        values = (_spread(trial.options) if trial else {}) | point.coordinates
        status = "failed" if point.scheme in lost else "pending"
        if trial:
            status = "finished" if trial in finals else _unfinished_status(trial)
        cells: list[Any] = [trial.name if trial else "", point.scheme, point.variant]
        cells += [*(values.get(option, "") for option in options), seed, status]
        cells += [of_trial.get(trial, "") if trial else "" for of_trial in remarks.values()]
        cells = [_cell(value) for value in (*cells, values.get(_DATASET, ""))]
        final = finals.get(trial, {}) if trial else {}
        results.append([*cells, *(final.get(name) for name in figures)])
        if trial and final:
            finished.append((cells, trial))
    curves = (
        [*cells, *(row.get(name) for name in metrics)]
        for cells, trial in finished
        for row in trial.metrics()
    )
    # A user's stage may log under a name that says what a trial is.
    headings = {
        name: f"logged.{name}" if name in (*leading, ENDED_BY, EDITS) else name
        for name in figures + metrics
    }
    _write(out / CURVES_FILE, [*leading, *map(headings.__getitem__, metrics)], curves)
    _write(out / RESULTS_FILE, [*leading, *map(headings.__getitem__, figures)], results)


def write_rows(file: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table of options' values and text."""
    _write(file, header, ([_cell(value) for value in row] for row in rows))


def _spread(options: dict[str, Any]) -> dict[str, Any]:
    """The options, and each key of a dictionary as an option of its own."""
    groups = {name: value for name, value in options.items() if isinstance(value, dict)}
    return options | {f"{name}.{k}": v for name, group in groups.items() for k, v in group.items()}


def _varying_options(study: Study, trials: Sequence[Trial]) -> list[str]:
    named = dict.fromkeys(name for options in study.variants.values() for name in options)
    values = [_spread(trial.options) for trial in trials]
    varying = [name for name in named if len({value_text(v.get(name, "")) for v in values}) > 1]
    return list(dict.fromkeys([*study.grid, *varying, *study.tuned_options]))


def _unfinished_status(trial: Trial) -> str:
    if trial.is_unaffordable():
        return UNAFFORDABLE
    if trial.error:
        return "failed"
    return "stopped" if trial.folder.config.exists() else "pending"


def spreadsheet_safe(cell: Any) -> Any:
    """The cell, with a leading quote if it is text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_NEEDS_QUOTE) else cell


def csv_text(table: "pd.DataFrame") -> str:
    """CSV in which text stays text for a spreadsheet."""
    safe = table.astype(object).apply(lambda column: column.map(spreadsheet_safe))
    return str(safe.rename(columns=spreadsheet_safe).to_csv(index=False, lineterminator="\n"))


def _cell(value: Any) -> str:
    return value_text(spreadsheet_safe(value))


def _write(file: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_write(file) as binary:
        text = io.TextIOWrapper(binary, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(rows)
        text.detach()


def _read(file: Path, like: "pd.DataFrame | None" = None) -> "pd.DataFrame":
    import pandas as pd

    # Before 3.1, pandas loses the last digit unless asked not to; since then it warns if asked.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if is_old else {}
    try:
        with file.open("rb") as binary:
            binary.seek(-1, io.SEEK_END)
            if binary.read() != b"\n":
                raise ValueError("its last row is cut short")
        header = list(pd.read_csv(file, nrows=0).columns)
        if file.name == TUNING_FILE:
            labels = [name for name in header if name not in ("score", "winner")]
            special = {"winner": "bool"}
        elif file.name == AUDIT_FILE:
            labels, special = header, {}
        else:
            labels = [name for name in header[: header.index("dataset") + 1] if name != "seed"]
            special = {"seed": "int64"} | ({} if like is None else {"round": "int64"})
        table = pd.read_csv(
            file,
            dtype={name: str if name in labels else float for name in header} | special,
            keep_default_na=False,  # A variant may be called NA.
            na_values={name: ["", "nan"] for name in header if name not in labels},
            **exact,
        )
    except (OSError, ValueError) as error:
        raise _damaged(file, error) from error
    for name in labels:
        column = table[name] = table[name].str.removeprefix("'")
        if name != "trial":  # A scheme's name may hold an import path; its folder has not moved.
            column = table[name] = column.replace({old: current_paths(old) for old in set(column)})
        if name not in _TEXT_COLUMNS and (like is None or like[name].dtype.kind in "if"):
            with suppress(ValueError):
                numbers = column.replace("", "nan").map(float).astype(float)
                whole = column.str.fullmatch(r"-?\d{1,15}").all()
                table[name] = numbers.astype("int64") if whole else numbers
    return table.rename(columns=lambda name: name.removeprefix("'"))
