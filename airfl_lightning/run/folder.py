"""The run folder: its files, its lock, and the rules for continuing the run that it holds."""

import itertools
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options, flatten, read_config, read_yaml, resolve

DEFAULT_PARENT = Path("runs")
#: Options that leave every simulated value as it is, so that a resumed run may change them.
FREE_ON_RESUME = {
    *("out", "resume", "checkpoint_every", "checkpoint_minutes", "export_channels"),
    *("data.dir", "data.download", "trainer.devices", "trainer.num_nodes", "trainer.max_time"),
    *("trainer.enable_progress_bar", "trainer.enable_model_summary", "trainer.profiler"),
    *("trainer.detect_anomaly", "trainer.logger"),
}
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

    def read_summary(self) -> dict[str, Any] | None:
        """The result of the latest launch, unless that was killed or is still running."""
        with suppress(OSError, ValueError):
            return dict(json.loads(self.summary.read_bytes()))
        return None

    def require_unused(self) -> None:
        """Refuse a folder in which a new run would overwrite something."""
        if self.path.is_file():
            raise InputError(f"--out {self.path} is a file, not a folder.")
        files = (self.config, self.metrics, self.summary, self.checkpoints, self.events)
        for file in filter(Path.exists, files):
            raise InputError(
                f"--out {self.path} already holds a run ({file.name}). "
                "Choose another folder, or add --resume to continue it."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and be its only writer. The lock ends with the process."""
        lock = FileLock(self.path / ".lock", timeout=0)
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


def resumed_options(folder: RunFolder, layers: Sequence[Mapping[str, Any]]) -> Options:
    """The saved options under the given ones; refuses by name a change that affects results."""
    saved = {k: v for k, v in folder.saved_options().items() if k not in _PER_LAUNCH}
    before = resolve(saved, {name: v for layer in layers for name, v in _free(layer).items()})
    options = _with_saved_dataset(resolve(saved, *layers), before)
    if changes := conflicts(before, options):
        raise InputError(
            f"--resume cannot continue {folder.path} with other options: {'; '.join(changes)}. "
            "Leave them as they were, or start a new run in another --out."
        )
    return options


def newest_match(options: Options) -> RunFolder | None:
    """The newest run under `runs/` that these options could continue."""
    for config in sorted(DEFAULT_PARENT.glob("*/config.yaml"), reverse=True):
        with suppress(InputError):
            saved = resolve(RunFolder(config.parent).saved_options())
            if not conflicts(saved, _with_saved_dataset(options, saved)):
                return RunFolder(config.parent)
    return None


def conflicts(saved: Options, wanted: Options) -> list[str]:
    """The differences that would make a continued run unlike an uninterrupted one."""
    return [
        f"--{name} was {saved[name]}, not {wanted[name]}"
        for name in saved
        if name in wanted
        and name not in FREE_ON_RESUME
        and (wanted[name] < saved[name] if name == "rounds" else wanted[name] != saved[name])
    ] + [
        f"--{name} was not set"
        for name in wanted.keys() - saved.keys() - FREE_ON_RESUME
        if saved.get(name.rpartition(".")[0], ...) == wanted.get(name.rpartition(".")[0])
    ]


def _free(layer: Mapping[str, Any]) -> Options:
    return {name: value for name, value in flatten(layer).items() if name in FREE_ON_RESUME}


def _with_saved_dataset(options: Options, saved: Options) -> Options:
    # The saved config names the data really used, and files by their absolute path.
    wanted, used = options["data.dataset"], saved["data.dataset"]
    same = wanted == "auto" and used in ("mnist", "mnist-sample")
    same = same or str(Path(wanted).expanduser().absolute()) == used
    return options | {"data.dataset": used} if same else options
