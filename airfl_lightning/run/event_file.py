"""A run's one TensorBoard file.

It is written in step with training, and a resume erases what came after the checkpoint, so no round
is doubled or missing. A `SummaryWriter` would buffer in a thread and start a second file.
"""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars, hparams

from airfl_lightning.core.arrays import Real
from airfl_lightning.learning.reporting import histogram_tag, scalar_tag

_BINS = 10
_FRAME = 16  # Bytes around an event: its length, and two checksums.
_SHORTEST_EVENT = 11
_CHARTS: dict[str, dict[str, tuple[str, ...]]] = {
    "MSE and accuracy": {
        "MSE": ("mse", "mse_max", "mse_measured", "gradient_mse"),
        "accuracy": ("accuracy", "accuracy_worst", "accuracy_best"),
        "MSE by cause": ("mse_uplink", "mse_downlink", "mse_bias"),
    },
    "Training": {"loss": ("loss", "local_loss"), "replica drift": ("drift",)},
    "Radio": {"power (W)": ("node_power_mean_w", "node_power_max_w", "server_power_w")},
    "Spent so far": {
        "airtime (channel uses)": tuple(
            f"total_{part}channel_uses" for part in ("", "uplink_", "downlink_", "overhead_")
        ),
        "energy (W x channel uses)": tuple(
            f"total_{part}energy" for part in ("", "uplink_", "downlink_")
        ),
    },
}


class EventFile:
    """Appends to `file`, after erasing what follows its first `length` bytes."""

    def __init__(self, file: Path, length: int = 0) -> None:
        file.touch()
        self._file = file.open("r+b")
        self._records = RecordWriter(self._file)
        self.erase_from(length)

    def begin(self, options: Mapping[str, Any]) -> None:
        """Write the layout and the hyperparameters."""
        self._write(file_version="brain.Event:2")
        layout = {
            category: {
                title: ["Multiline", [f"^{scalar_tag(name)}$" for name in names]]
                for title, names in charts.items()
            }
            for category, charts in _CHARTS.items()
        }
        values = {k: v if type(v) in (int, float) else str(v) for k, v in options.items()}
        results = dict.fromkeys(map(scalar_tag, ("accuracy", "mse", "loss")), 0)
        for summary in (custom_scalars(layout), *hparams(values, results)):
            self._write(summary=summary)

    def add(self, round: int, metrics: Mapping[str, float], per_node: Mapping[str, Real]) -> None:
        """Write one round's scalars and histograms."""
        values = [Summary.Value(tag=scalar_tag(n), simple_value=v) for n, v in metrics.items()]
        values += [
            Summary.Value(tag=histogram_tag(name), histo=_histogram(np.asarray(figures)))
            for name, figures in per_node.items()
        ]
        self._write(step=round, summary=Summary(value=values))

    @property
    def length(self) -> int:
        """The bytes written so far."""
        return self._file.tell()

    def sync(self) -> int:
        """Put everything on the disk, and return the length."""
        os.fsync(self._file.fileno())
        return os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        self._file.close()

    def erase_from(self, start: int) -> None:
        """Blank whole records in place: an open TensorBoard reads on from the byte it reached."""
        end = self._file.seek(0, os.SEEK_END)
        self._file.seek(start)
        while True:
            size = int.from_bytes(self._file.read(8), "little")
            self._file.seek(start)
            if not _SHORTEST_EVENT <= size <= end - start - _FRAME:
                break
            self._records.write(_blank_event(size))
            start += size + _FRAME
        self._file.truncate()  # What is left is a torn write.

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._file.flush()


def _blank_event(size: int) -> bytes:
    """An event of that many bytes with no figures. It says "step 0" again and again."""
    head = Event(wall_time=time.time()).SerializeToString()
    pairs, odd = divmod(size - len(head), 2)
    return head + b"\x10\x00" * (pairs - odd) + b"\x10\x80\x00" * odd


def _histogram(values: Real) -> HistogramProto:
    # np.histogram refuses values that differ only by rounding.
    low, high = values.min(), values.max()
    limits = np.linspace(low, high, _BINS + 1)[1:]
    return HistogramProto(
        min=low,
        max=high,
        num=len(values),
        sum=values.sum(),
        sum_squares=values @ values,
        bucket_limit=limits.tolist(),
        bucket=np.bincount(np.searchsorted(limits, values), minlength=_BINS).tolist(),
    )
