"""Reading the folder of a run or of a study, for a table or a figure."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.tables import STUDY_FILE, StudyTables, read_study
from airfl_lightning.studies.trials import UNAFFORDABLE

if TYPE_CHECKING:
    import pandas as pd


def folder_of(source: Any) -> Path:
    """The folder of a path or of a result, which must hold a run or a study."""
    place = getattr(source, "folder", source)
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"Give a folder, or what train, sweep or load returned, not {source!r}.")
    folder = Path(place).expanduser()
    if is_run(folder) or (folder / STUDY_FILE).is_file():
        return folder
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the --out of a run or a study.")
    inside = sorted([*folder.glob(f"*/{STUDY_FILE}"), *folder.glob("*/config.yaml")])
    hint = f" Did you mean {inside[0].parent}?" if inside else ""
    raise InputError(f"{folder} holds neither a run's config.yaml nor a {STUDY_FILE}.{hint}")


def is_run(folder: Path) -> bool:
    """Whether the folder holds a single run."""
    return RunFolder(folder).config.is_file()


def read_tables(folder: Path) -> StudyTables:
    """A study's tables, or those of a run as a study of one trial."""
    if not is_run(folder):
        tables = read_study(folder)
        if tables.curves.empty:
            if (tables.results["status"] == UNAFFORDABLE).all():
                raise InputError(f"No scheme in {folder} can afford one round. Raise the budget.")
            raise InputError(f"{folder} has no finished trial. Run the sweep again.")
        return tables
    import pandas as pd

    run = RunFolder(folder)
    options, metrics = run.saved_options(), read_metrics(run)
    draws = None if "data.dataset" in options else options["rounds"]
    study = Study(options, {}, {}, (options["seed"],), {}, draws)
    trial = {"trial": ".", "scheme": "base", "variant": "", "seed": options["seed"]}
    trial["status"] = run.read_summary().get("status", "stopped")
    trial["dataset"] = options.get("data.dataset", "")
    results = pd.DataFrame([trial])
    metrics = metrics.rename(columns={name: f"logged.{name}" for name in trial})
    return StudyTables(study, results, results.merge(metrics, how="cross"), folder=folder)


def read_metrics(folder: RunFolder) -> "pd.DataFrame":
    """A run's rounds so far. Refuses a file that has lost some of them."""
    import pandas as pd

    # Read first, since a run that is still going writes its rounds before its summary.
    reached = folder.read_summary().get("round", 0)
    try:
        # A run that is still going, or was killed, may have written half a row.
        whole_rows = folder.metrics.read_bytes().rpartition(b"\n")[0]
        metrics = pd.read_csv(io.BytesIO(whole_rows), dtype=float)
        metrics = metrics.astype({"round": int})
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder.metrics} cannot be read as a run's metrics: {error}") from error
    rounds = [round for round in metrics["round"] if round > 0]
    last = max([reached, *rounds])
    if not last and folder.read_summary().get("status") == "finished":
        raise InputError(f"The run in {folder.path} could not afford one round. Raise its budget.")
    if not last:
        raise InputError(f"{folder.metrics} has no finished round.")
    if len(rounds) != last or any(round != place for place, round in enumerate(rounds, 1)):
        raise InputError(
            f"{folder.metrics} is damaged: it must have rounds 1 to {last} in order, but has "
            f"{len(rounds)} whole row(s). Copy it again, or have the run's checkpoint restore it "
            "with --resume."
        )
    return metrics
