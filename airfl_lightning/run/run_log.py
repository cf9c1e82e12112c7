"""The Lightning logger that fills `metrics.csv` and TensorBoard, one whole round at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from pytorch_lightning.loggers import Logger

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.files import WriteError
from airfl_lightning.options import Options
from airfl_lightning.run.event_file import EventFile
from airfl_lightning.run.folder import EXTENDABLE, RunFolder
from airfl_lightning.run.metrics_table import MetricsTable


class RunLog(Logger):
    """Starts the folder's logs afresh, or from the `state` that a checkpoint holds."""

    def __init__(self, folder: RunFolder, options: Options, state: dict[str, Any] | None) -> None:
        super().__init__()
        self._folder = folder
        self._metrics: dict[str, float] = {}
        self._per_node: dict[str, Real] = {}
        self._round_began_at = 0
        self._last_logged: tuple[int | None, dict[str, float]] = None, {}
        self.table = MetricsTable(folder.metrics, state["metrics_csv"] if state else "")
        length = state["event_bytes"] if state else 0
        with self._writing():
            if not folder.events.exists() or folder.events.stat().st_size < length:
                length = 0
            self._events = EventFile(folder.events, length)
            if length == 0:
                # Without --rounds and the budgets, which an extension would make untrue.
                self._events.begin({k: v for k, v in options.items() if k not in EXTENDABLE})
                for row in self.table.rows:  # Only if the event file was lost.
                    figures = {name: value for name, value in row.items() if name != "round"}
                    self._events.add(int(row["round"]), figures, {})

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self._folder.path)

    def log_round(self, metrics: Mapping[str, float], per_node: Mapping[str, Real]) -> None:
        """Collect figures of the round in progress."""
        self._metrics |= {name: float(value) for name, value in metrics.items()}
        self._per_node |= per_node

    def begin_round(self) -> None:
        """Note the point that `discard_round` goes back to."""
        self._round_began_at = self._events.length

    def discard_round(self) -> None:
        """Forget the round in progress, with what users' callbacks have logged in it."""
        self._metrics, self._per_node = {}, {}
        with self._writing():
            self._events.erase_from(self._round_began_at)

    def end_round(self, round: int) -> None:
        """Write what has been collected."""
        with self._writing():
            self.table.append({"round": round, **self._metrics})
            self._events.add(round, self._metrics, self._per_node)
        self._metrics, self._per_node = {}, {}

    def amend_last_round(self, metrics: Mapping[str, float], per_node: Mapping[str, Real]) -> None:
        """Add figures to the round that has just been written."""
        with self._writing():
            self.table.amend(metrics)
            self._events.add(int(self.table.rows[-1]["round"]), metrics, per_node)

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs in order to put the logs back as they are now."""
        with self._writing():
            return {"metrics_csv": self.table.text(), "event_bytes": self._events.sync()}

    def close(self) -> None:
        with suppress(OSError):  # Every write was flushed, and has reported its own failure.
            self._events.close()

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        """Take what callbacks log. `LearningRateMonitor` says the same twice in a round."""
        if (step, metrics) != self._last_logged:
            self._last_logged = step, dict(metrics)
            with self._writing():
                self._events.add(step or 0, metrics, {})

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run's options are its hyperparameters, and are written at the start."""

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise WriteError(
                f"Cannot write the logs in {self._folder.path}: {error.strerror}."
            ) from error
