"""The trials of a study, and which folder holds each."""

import csv
import hashlib
import json
import math
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.options import Options, with_defaults
from airfl_lightning.options.budgets import budgets_of
from airfl_lightning.options.fingerprints import changed, described
from airfl_lightning.options.own_sources import Sources
from airfl_lightning.options.sections import PLUGINS
from airfl_lightning.run.folder import EXTENDABLE, FREE_ON_RESUME, RunFolder, departures
from airfl_lightning.studies.study import Point, Study
from airfl_lightning.studies.study_keys import SETTING

TUNING_FOLDER = "tuning"
#: The status of a trial whose first round would pass a budget.
UNAFFORDABLE = "unaffordable"
_LONGEST_NAME_BYTES = 100
_REVISION = "results_revision"
# How a run says that its numbers have left the range of floating point.
_DIVERGED = re.compile(r"diverged|is not finite")
# The study's own files, and the names that Windows keeps for devices.
_RESERVED = re.compile(
    r"(study\.yaml|source-copy|(results|curves|tuning|summary|audit)\.(csv|md)"
    r"|con|prn|aux|nul|(com|lpt)\d)(\..*)?"
)


@dataclass(frozen=True)
class Checked:
    """A point's complete options for one seed, its inputs' checksums, and what data it uses.

    Attributes:
        corrections: The fixes that change its numbers, by the first revision that has each.
        idle: Options that are among the complete ones, but change none of its figures.
        sources: The user's files that the point needs. Only its first seed has them.
    """

    options: Options
    fingerprints: dict[str, str]
    notice: str
    corrections: dict[int, str] = field(default_factory=dict)
    idle: Collection[str] = ()
    sources: Sources = field(default_factory=Sources)


@dataclass(eq=False)
class Trial:
    """One run. It serves all the points whose options come to the same.

    Attributes:
        name: Its folder, relative to the study's.
        corrections: As in `Checked`.
        error: Why it failed in this launch, if it did.
        agrees: Whether its folder's config is known to hold its options.
    """

    name: str
    folder: RunFolder
    options: Options
    fingerprints: dict[str, str]
    corrections: dict[int, str] = field(default_factory=dict)
    points: list[Point] = field(default_factory=list)
    error: str | None = None
    agrees: bool = False

    @property
    def study_folder(self) -> Path:
        """What `name` is relative to."""
        return self.folder.path.parents[self.name.count("/")]

    def result(self) -> dict[str, Any] | None:
        """Its summary, if it has finished with the inputs that the study has now.

        A budget, or a callback such as `EarlyStopping`, may have finished it before its last round.
        """
        summary = self._summary()
        finished = summary.get("status") == "finished" and self.rounds_logged() == summary["round"]
        return summary if finished else None

    def is_unaffordable(self) -> bool:
        """Whether it has finished without a round, since the first would pass a budget."""
        return (self.result() or {}).get("round") == 0

    def ended_by(self) -> str:
        """If it has a budget, the options that ended it."""
        return " ".join(self._summary().get("ended_by", ()) if budgets_of(self.options) else ())

    def diverged(self) -> bool:
        """Whether it failed on a number that is not finite, as it would again."""
        summary = self._summary()
        return summary.get("status") == "failed" and bool(_DIVERGED.search(summary["error"]))

    def accepted_edits(self) -> list[str]:
        """The options whose code was edited after some of its rounds had run."""
        edits = self.folder.read_summary().get("accepted_edits", ())
        return list(dict.fromkeys(edit["option"] for edit in edits))

    def metrics(self) -> Iterator[dict[str, str]]:
        """The rows of its `metrics.csv`."""
        with self.folder.metrics.open(encoding="utf-8", newline="") as file:
            yield from csv.DictReader(file)

    @cached_property
    def final_figures(self) -> dict[str, float]:
        """One value for each column that a finished trial logs, as `over_rounds` says."""
        columns: dict[str, list[float]] = {}
        for row in self.metrics():
            for name, cell in row.items():
                if cell and not math.isnan(value := float(cell)):
                    columns.setdefault(name, []).append(value)
        trains = "data.dataset" in self.options
        return {
            name: values[-1] if over_rounds(name, trains) == "last" else statistics.median(values)
            for name, values in columns.items()
        } | {"round": self.rounds_logged()}

    def _summary(self) -> dict[str, Any]:
        summary = self.folder.read_summary()
        is_current = (
            summary.get("rounds") == self.options["rounds"]
            and summary.get("budgets", {}) == budgets_of(self.options)
            and "fingerprints" in summary
            and not changed(summary["fingerprints"], self.fingerprints)
            and not self.missed_corrections(self.folder)
            and self.folder.config.is_file()
        )
        return summary if is_current else {}

    def missed_corrections(self, folder: RunFolder) -> list[str]:
        """The fixes to its numbers that the folder's run lacks. A checkpoint checks its own."""
        if not (self.corrections and (summary := folder.read_summary())):
            return []
        return [words for since, words in self.corrections.items() if since > summary[_REVISION]]

    def why_unfinished(self) -> str:
        """Why a trial that ended without an error has no result."""
        if changes := _changes(self, self.folder):
            return f"While the sweep ran, {'; '.join(changes)}."
        return "It stopped before its last round."

    def rounds_logged(self) -> int:
        """The last whole row of its metrics, which may still be growing."""
        with suppress(OSError, ValueError, IndexError), self.folder.metrics.open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 16_384))
            return int(file.read().split(b"\n")[-2].partition(b",")[0])
        return 0


def over_rounds(column: str, trains: bool) -> str:
    """What stands for a trial: the `median` of what each round's fading sets, else the `last`."""
    fades = re.fullmatch(r"(gradient_|model_)?mse(_.+)?|.+_snr_db", column)
    return "median" if column != "round" and (fades or not trains) else "last"


def trials_of(
    study: Study, plan: Sequence[tuple[Point, Sequence[Checked]]], out: Path, prefix: str = ""
) -> list[Trial]:
    """The distinct trials, seed by seed, so that a study cut short has whole pairs.

    Each one's name, which is its folder in `out`, starts with `prefix`.
    """
    labels = []
    for point, (first, *_) in plan:
        # Named after its tuned values too, so that a new winner leaves the old one's runs alone.
        values = point.coordinates | point.tuned
        used = {o: value for o, value in values.items() if o == SETTING or uses(first.options, o)}
        labels.append(study.name(point.variant, used))
    names = folder_names(labels)
    trials: dict[str, Trial] = {}
    for of_seed in zip(*(by_seed for _, by_seed in plan), strict=True):
        for (point, _), label, one in zip(plan, labels, of_seed, strict=True):
            name = f"{prefix}{names[label]}/seed={one.options['seed']}"
            trial = Trial(
                name, RunFolder(out / name), one.options, one.fingerprints, one.corrections
            )
            # Two classes from a notebook may have one name, and differ only in their code.
            identity = _identity(one.options) + json.dumps(one.fingerprints, sort_keys=True)
            trials.setdefault(identity, trial).points.append(point)
    return list(trials.values())


def uses(options: Options, name: str) -> bool:
    """Whether complete options hold this one, by itself or as a key of a dictionary."""
    parent, _, key = name.rpartition(".")
    return name in options or (isinstance(options.get(parent), dict) and key in options[parent])


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A harmless name for each label; no two are alike, even where case is ignored."""
    names = {}
    for label in labels:
        text = unicodedata.normalize("NFC", label).replace(", ", ",")
        text = re.sub(r"[^\w.,=+-]+", "_", text).lstrip(".,=+-").rstrip(".")
        names[label] = text.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore")
    counts = Counter(name.casefold() for name in names.values())
    for label, name in names.items():
        if not name or counts[name.casefold()] > 1 or _RESERVED.fullmatch(name.casefold()):
            digest = hashlib.sha256(label.encode()).hexdigest()[:8]
            names[label] = f"{name.replace('.', '_')}@{digest}"
    return names


def refuse_changes(trials: Sequence[Trial], but_edits: bool = False) -> None:
    """Refuse a trial whose folder holds a run with other options, inputs or, by default, code."""
    for trial in (trial for trial in trials if trial.folder.config.exists()):
        if (missed := trial.missed_corrections(trial.folder)) and not _starts_again(trial.folder):
            raise InputError(
                f"{trial.folder.path} was made before a correction that changes its numbers: "
                f"{'; '.join(missed)}. The study can still be read, but not continued. Choose "
                "another --out, or delete the trials that the correction affects."
            )
        if changes := _changes(trial, trial.folder, but_edits):
            only_code = not _changes(trial, trial.folder, but_edits=True)
            raise InputError(
                f"{trial.folder.path} holds a trial of a different study: {'; '.join(changes)}. "
                "Undo the change, choose another --out, or delete the trials that it affects."
                + " If the edit changes no result, add --accept_edits."
                * only_code
            )


def record_edits(trials: Sequence[Trial]) -> int:
    """Let the trials' results stand for their edited code, say so in them, and count those."""
    refuse_changes(trials, but_edits=True)
    edited = [t for t in trials if t.folder.config.exists() and _changes(t, t.folder)]
    for trial in edited:
        summary = trial.folder.read_summary()
        was, now = summary["fingerprints"], trial.fingerprints
        edits = [
            {"option": option, "round": summary["round"], "was": was[option], "now": now[option]}
            for option in changed(was, now)
        ]
        accepted = summary["accepted_edits"] + edits
        trial.folder.write_summary(summary | {"fingerprints": now, "accepted_edits": accepted})
    return len(edited)


def adopt_earlier_runs(trials: Sequence[Trial], out: Path) -> list[Path]:
    """Match the trials with the runs in `out`, and return the runs that are no longer wanted.

    Nothing is changed if a trial's folder holds a run with other options or inputs. A run that is
    wanted under a new name, as after the grid has gained an option, moves there.
    """
    refuse_changes(trials)
    wanted = {trial.folder.path for trial in trials}
    spare = [file.parent for file in sorted(out.glob("*/seed=*/config.yaml"))]
    spare = [path for path in spare if path not in wanted]
    saved = {}
    for path in spare:
        with suppress(InputError):
            saved[path] = RunFolder(path).saved_options()

    indexes: dict[str, dict[str, list[Path]]] = {}

    def runs_like(wanted: Options, ignored: Collection[str]) -> list[Path]:
        # An older run gains only the new options that the trial has, which depend on its classes.
        kind = json.dumps([sorted(wanted), [wanted.get(p) for p in PLUGINS], "rounds" in ignored])
        if kind not in indexes:
            indexes[kind] = {}
            for path, options in saved.items():
                options = with_defaults(options, wanted)
                options = {n: v for n, v in options.items() if n in wanted or n in EXTENDABLE}
                indexes[kind].setdefault(_identity(options, ignored), []).append(path)
        return indexes[kind].get(_identity(wanted, ignored), [])

    # Runs of the same length first, and then shorter ones, which are extended.
    for ignored in (FREE_ON_RESUME, FREE_ON_RESUME | EXTENDABLE):
        for trial in (trial for trial in trials if not trial.folder.path.exists()):
            for old in runs_like(trial.options, ignored):
                run = RunFolder(old)
                if old in spare and not (_changes(trial, run) or trial.missed_corrections(run)):
                    _move(old, trial.folder.path)
                    spare.remove(old)
                    break
    return spare


def _changes(trial: Trial, folder: RunFolder, but_edits: bool = False) -> list[str]:
    summary = folder.read_summary()
    changes = [] if trial.agrees else _changed_options(folder.saved_options(), trial.options)
    but_edits |= _starts_again(folder)  # So mending its class costs no other folder.
    # A run without a summary has its checksums in its checkpoint, and checks them on resuming.
    return changes or [
        f"the {part} of {described(option, trial.options)} changed"
        for option, part in changed(summary.get("fingerprints", {}), trial.fingerprints).items()
        if not (but_edits and part == "code")
    ]


def _changed_options(saved: Options, wanted: Options) -> list[str]:
    changes = departures(saved, wanted) or [
        f"--{name} was {saved[name]}, but is not set"
        for name in PLUGINS
        if saved.get(name) and name not in wanted
    ]
    if "data.dataset" in wanted:
        return changes
    return [re.sub(r"^--rounds\b", "`draws`", change) for change in changes]  # Stored as rounds.


def _starts_again(folder: RunFolder) -> bool:
    """Whether it holds a run that failed and saved nothing."""
    failed = folder.read_summary().get("status") == "failed"
    return failed and not any(folder.checkpoints.glob("*"))


def _identity(options: Options, ignored: Collection[str] = ()) -> str:
    kept = options.keys() - {"out", "resume", *ignored}
    return json.dumps([(name, options[name]) for name in sorted(kept)])


def _move(old: Path, new: Path) -> None:
    try:
        new.parent.mkdir(exist_ok=True)
        old.rename(new)
    except OSError as error:
        raise SimulationError(f"Cannot move {old} to {new}: {error.strerror}.") from error
    with suppress(OSError):  # Its other seeds may still be there.
        old.parent.rmdir()
