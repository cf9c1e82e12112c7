"""Checking every trial of a study, and its folder, before anything runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.options import Options
from airfl_lightning.options.config_file import FileOptions
from airfl_lightning.options.migration import excused
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import PLUGINS, owner
from airfl_lightning.options.usage import unmet_needs
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.runner import Runner, progress_bar
from airfl_lightning.studies.study import VALIDATION, Point, Study
from airfl_lightning.studies.tables import DERIVED_FILES, SAMPLE, STUDY_FILE
from airfl_lightning.studies.trials import Checked, uses

_DATASET = "data.dataset"
_SILENT_SECONDS = 15  # Only a large study gets a bar for its checks.
#: Points, each with what checking it gave for each seed.
Plan = list[tuple[Point, list[Checked]]]


class PointError(InputError):
    """A point of a study has options that cannot be obeyed."""


@dataclass(frozen=True)
class Checker:
    """Turns points into complete options, in the workers.

    Attributes:
        defaults: What the study's own options are laid over.
        quiet: Show no progress.
        dataset: What `auto` stands for in the whole study.
        stored: The parts of the folder's study that are excused for having no effect.
    """

    study: Study
    runner: Runner
    defaults: Options
    quiet: bool = True
    dataset: str = "auto"
    stored: Sequence[Options] = ()

    def pinned(self, earlier: Study | None) -> "Checker":
        """The same, with `auto` decided as it was for the folder, or else now."""
        study = self.study
        automatic = [point for point in study.points() if _dataset(point) == "auto"]
        stored = [excused(part) for part in earlier.all_options] if earlier else []
        if not (study.trains and automatic):
            return replace(self, stored=stored)
        dataset = earlier.base.get(_DATASET) if earlier else None
        if dataset not in ("mnist", SAMPLE):
            ((_, (first,)),) = self._check(study.candidates(automatic[0])[:1], study.seeds[:1], {})
            dataset = first.options[_DATASET]
        if study.base.get(_DATASET, "auto") == "auto":
            study = replace(study, base=study.base | {_DATASET: dataset})
        return replace(self, study=study, dataset=dataset, stored=stored)

    def reported(self, points: Sequence[Point]) -> Plan:
        """Check points with the study's seeds."""
        return self._check(points, self.study.seeds, {})

    def candidates(self) -> Plan:
        """Check every candidate with the tuning seeds, on held-out training data."""
        study = self.study
        points = [one for point in study.points() for one in study.candidates(point) if one.tuned]
        return self._check(points, study.tuning.seeds, {VALIDATION: study.tuning.validation})

    def require_used(self, plan: Plan) -> None:
        """Refuse a shared option that every point sets aside, and any that is always idle."""
        study, points = self.study, [by_seed[0] for _, by_seed in plan]
        idle = {name for point in points for name in point.idle}
        given = [item for part in study.shared_options for item in part.items()]
        given += [
            item for part in study.variants.values() for item in part.items() if item[0] in idle
        ]
        for name, value in given:
            if owner(name) not in {*PLUGINS, "radio"} or (
                name == "aggregator" and not study.trains
            ):
                continue
            if (
                value is not None
                and not self._had(name, value)
                and not any(_obeys(p, name) for p in points)
            ):
                raise PointError(f"--{name} would have no effect: no point of the study uses it.")

    def _layer(self, given: Options) -> Options:
        layer = FileOptions(as_options(given))
        layer.excused = {name: value for name, value in layer.items() if self._had(name, value)}
        return layer

    def _had(self, name: str, value: Any) -> bool:
        return any(part.get(name, ...) == value for part in self.stored)

    def _check(self, points: Sequence[Point], seeds: Sequence[int], last: Options) -> Plan:
        calls: list[tuple[Any, ...]] = []
        for point in points:
            layers = [self._layer(layer) for layer in point.layers]
            if self.study.trains:
                pin = {_DATASET: self.dataset} if _dataset(point) == "auto" else {}
                calls.append(([self.defaults, *layers, pin | last], seeds))
            else:
                calls.append((layers, seeds, self.study.draws))
        found = {}
        with progress_bar(len(calls), "point", self.quiet, "Checking", _SILENT_SECONDS) as bar:
            for index, outcome in chain.from_iterable(self.runner.map("check", calls)):
                if outcome.error:
                    kind, point = SimulationError if outcome.lost else PointError, points[index]
                    name = self.study.name(point.variant, point.coordinates | point.tuned)
                    raise kind(f"At {name}: {outcome.error}")
                found[index] = outcome.value
                bar.update()
        return [(point, found[index]) for index, point in enumerate(points)]


def _obeys(point: Checked, name: str) -> bool:
    return uses(point.options, name) and name not in (*point.idle, *unmet_needs(point.options))


def unswept_notices(study: Study, plan: Plan) -> list[str]:
    """Rows that carry a swept value must not suggest that a scheme is insensitive to it."""
    swept = [name for name in study.grid if name.partition(".")[0] in PLUGINS and "." in name]
    return [
        f"Variant {point.variant} does not take {name}, so its rows are the same for each value."
        for point, by_seed in plan
        for name in study.grid
        if name in swept or name in by_seed[0].idle
        if point.variant and len(study.grid[name]) > 1 and not _obeys(by_seed[0], name)
    ]


def earlier_study(study: Study, out: Path) -> Study | None:
    """The study that `out` holds. Refuses a folder in which something else would be replaced."""
    if out.is_file():
        raise InputError(f"--out {out} is a file, not a folder.")
    if RunFolder(out).metrics.exists():
        raise InputError(f"--out {out} holds a single run. Choose another folder.")
    saved = out / STUDY_FILE
    for name, start in {STUDY_FILE: "format_version:", **DERIVED_FILES}.items():
        if (out / name).exists() and not (saved.exists() and _starts_with(out / name, start)):
            raise InputError(f"--out {out} has a {name} that the sweep would overwrite.")
    if not saved.exists():
        return None
    earlier = Study.from_file(saved)
    if earlier.trains != study.trains:
        kind = "with" if earlier.trains else "without"
        raise InputError(f"--out {out} holds a study {kind} training. Choose another folder.")
    return earlier


def _starts_with(file: Path, text: str) -> bool:
    try:
        with file.open("rb") as binary:
            return binary.read(len(text)) == text.encode()
    except OSError:
        return False


def _dataset(point: Point) -> Any:
    return next((layer[_DATASET] for layer in point.layers[::-1] if _DATASET in layer), "auto")
