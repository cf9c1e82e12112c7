"""The run folder: its files, its lock, and the rules for continuing the run that it holds."""

import itertools
import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import write_text
from airfl_lightning.core.imports import absolute_path
from airfl_lightning.options import (
    Options,
    flatten,
    naming_files,
    python_objects,
    read_config,
    read_yaml,
    resolve,
    with_defaults,
)
from airfl_lightning.options.budgets import BUDGETS, lowered_budgets
from airfl_lightning.options.python_object import as_text
from airfl_lightning.options.sections import STAGES, owner, target
from airfl_lightning.options.signatures import signature
from airfl_lightning.run.migrations import current_summary

DEFAULT_PARENT = Path("runs")
SOURCE_COPY = "source-copy"
#: Options that leave every simulated value as it is, so that a resumed run may change them.
FREE_ON_RESUME = {
    *("out", "resume", "checkpoint_every", "checkpoint_minutes", "export_channels"),
    *("data.dir", "data.download", "trainer.devices", "trainer.num_nodes", "trainer.max_time"),
    *("trainer.enable_progress_bar", "trainer.enable_model_summary", "trainer.profiler"),
    *("trainer.detect_anomaly", "trainer.logger", "accept_edits"),
}
#: Options that only say where a run ends, so that raising them extends it.
EXTENDABLE = {"rounds", *BUDGETS}
# These describe one launch, so a resumed run does not inherit them.
_PER_LAUNCH = {"trainer.devices", "trainer.num_nodes"}


@dataclass(frozen=True)
class RunFolder:
    """The paths of one run's files."""

    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def events(self) -> Path:
        return self.path / "events.out.tfevents.0.airfl"

    @property
    def channels(self) -> Path:
        return self.path / "channels.npz"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def lock(self) -> Path:
        return self.path / ".lock"

    @property
    def study(self) -> Path | None:
        """The folder of the study, if this is one of its trials."""
        path = self.path.resolve()
        depth = 3 if path.parent.parent.name == "tuning" else 2
        above = path.parents[1:depth] if path.name.startswith("seed=") else ()
        return next((folder for folder in above if (folder / "study.yaml").is_file()), None)

    @property
    def is_in_tuning(self) -> bool:
        """Whether this lies among a study's tuning trials."""
        return self.study not in (None, self.path.resolve().parent.parent)

    @classmethod
    def new(cls) -> Self:
        """A fresh folder under `runs/`, named by the time."""
        stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
        for attempt in itertools.count(1):
            path = DEFAULT_PARENT / (stamp if attempt == 1 else f"{stamp}_{attempt}")
            try:
                path.mkdir(parents=True)
            except OSError as error:
                if not path.is_dir():
                    raise InputError(
                        f"Cannot make {path}: {error.strerror}. Give --out."
                    ) from error
            else:
                break
        return cls(path)

    def saved_options(self) -> Options:
        """The options that the run was started with, as they stand in its config."""
        if not self.config.is_file() or "format_version" not in read_yaml(self.config):
            raise InputError(f"{self.path} is not a run folder: it has no saved config.yaml.")
        return read_config(self.config)

    def read_summary(self) -> dict[str, Any]:
        """The result of the latest launch. Empty if that was killed or is still running."""
        with suppress(OSError, ValueError):
            return current_summary(dict(json.loads(self.summary.read_bytes())))
        return {}

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Replace it, with a line for each key."""
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
        write_text(self.summary, "{\n" + ",\n".join(lines) + "\n}\n")

    def exported_rounds(self) -> int | None:
        """How many rounds `channels.npz` holds, if it is an export."""
        import numpy as np

        with suppress(Exception), np.load(self.channels) as file:  # It could be any file.
            if "airfl_channels_format" in file:
                return len(file["reciprocal"])
        return None

    def require_unused(self) -> None:
        """Refuse a folder in which a new run would overwrite something."""
        if os.path.isfile(self.path):
            raise InputError(f"--out {self.path} is a file, not a folder.")
        files = (self.config, self.metrics, self.summary, self.checkpoints, self.events)
        for file in filter(os.path.exists, files):
            raise InputError(
                f"--out {self.path} already holds a run ({file.name}). "
                "Choose another folder, or add --resume to continue it."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and be its only writer. The lock ends with the process."""
        lock = FileLock(self.lock, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"--out {self.path} is in use by another process.") from None
        except OSError as error:
            raise InputError(f"--out {self.path} cannot be written: {error.strerror}.") from error
        try:
            yield
        finally:
            lock.release()


def stored_options(options: Options) -> Options:
    """What a folder keeps of the options, so that replaying them starts a new run."""
    launch = ("out", "resume", "accept_edits")
    return {name: as_text(value) for name, value in options.items() if name not in launch}


def resumed_options(
    folder: RunFolder, layers: Sequence[Mapping[str, Any]], recorded: Options | None
) -> Options:
    """The saved options under the given ones; refuses by name a change that affects results.

    `recorded` are the options in the checkpoint, which count for more than the editable config.
    """
    given = {name: value for layer in layers for name, value in flatten(layer).items()}
    saved = folder.saved_options()
    for name in _PER_LAUNCH:
        saved.pop(name, None)
    # The config has only the text of Python objects, so those given again take its place.
    objects = {name: given[name] for name in python_objects(saved) if name in given}
    _refuse(folder, conflicts(saved, objects))
    saved |= objects
    free = {name: value for name, value in given.items() if name in FREE_ON_RESUME}
    with naming_files([saved, given]):
        before = resolve(saved, free)
        options = _with_saved_dataset(resolve(saved, *layers), before)
    recorded = recorded or before
    # Any budget will do that the run has not passed yet, which its checkpoint tells.
    if changes := departures(recorded, _without_budgets(options)):
        _refuse(folder, changes, edited=bool(departures(recorded, _without_budgets(before))))
    return options


def newest_match(options: Options) -> RunFolder | None:
    """The newest run under `runs/` that these options could continue. It imports nothing."""
    for config in sorted(DEFAULT_PARENT.glob("*/config.yaml"), reverse=True):
        with suppress(InputError):
            saved = RunFolder(config.parent).saved_options()
            if not departures(saved, _with_saved_dataset(options, saved)):
                return RunFolder(config.parent)
    return None


def departures(recorded: Options, wanted: Options) -> list[str]:
    """`conflicts` with a checkpoint's options, importing nothing because a checkpoint names it."""
    agreed = {name: wanted[name] for name in recorded if wanted.get(name, ...) == recorded[name]}
    switched = [
        f"--{name} was {recorded.get(name, 'not set')}, not {wanted.get(name, 'null')}"
        for name in ("sampler", "attack", *STAGES, "compute.cycles_per_sample")
        if (name in recorded) != (name in wanted)
    ]
    return (
        switched
        + conflicts(with_defaults(agreed, wanted) | recorded, wanted)
        + [
            f"--{name} was {recorded[name]}, but is not set"
            for name in recorded.keys() - wanted.keys()
            if owner(name) in agreed
            and signature(target(owner(name), agreed[owner(name)])).open_ended
        ]
    )


def conflicts(saved: Options, wanted: Options) -> list[str]:
    """The differences that would make a continued run unlike an uninterrupted one."""
    lowered, wanted = lowered_budgets(saved, wanted), _without_budgets(wanted)
    return (
        lowered
        + [
            f"--{name} was {saved[name]}, not {wanted[name]}"
            for name in saved
            if name in wanted
            and name not in FREE_ON_RESUME
            # A label that was once guessed may have to be named now. The data's checksum tells.
            and (name, saved[name]) != ("data.label", None)
            and (wanted[name] < saved[name] if name == "rounds" else wanted[name] != saved[name])
        ]
        + [
            f"--{name} was not set"
            for name in wanted.keys() - saved.keys() - FREE_ON_RESUME
            if saved.get(name.rpartition(".")[0], ...) == wanted.get(name.rpartition(".")[0])
        ]
    )


def _without_budgets(options: Options) -> Options:
    return {name: value for name, value in options.items() if name not in BUDGETS}


def _refuse(folder: RunFolder, changes: list[str], edited: bool = False) -> None:
    if changes:
        advice = f"{folder.config} has been edited: put them back" if edited else ""
        raise InputError(
            f"--resume cannot continue {folder.path} with other options: {'; '.join(changes)}. "
            f"{advice or 'Leave them as they were'}, or start a new run in another --out."
        )


def _with_saved_dataset(options: Options, saved: Options) -> Options:
    # The saved config names the data really used, and files by their absolute path.
    wanted, used = options["data.dataset"], saved.get("data.dataset")
    same = wanted == "auto" and used in ("mnist", "mnist-sample")
    same = same or str(absolute_path(wanted)) == used
    return options | {"data.dataset": used} if same else options
