"""Timing the rounds of a real run, with references timed between them."""

import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

import torch
from pytorch_lightning import Callback

from airfl_lightning.run import train

#: Does one round's work, and returns its seconds.
Reference = Callable[[], float]


def clock() -> float:
    """CPU time on one thread, where other jobs hardly disturb it, and otherwise wall time."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def timed(work: Callable[[], object]) -> Reference:
    def reference() -> float:
        start = clock()
        work()
        return clock() - start

    return reference


class RoundTimer(Callback):
    """Times each round up to the start of the next, so that logging and Lightning's work count.

    The `references` are timed between rounds, so a machine whose speed wanders slows all alike.
    """

    # On the class, because the run builds the callback.
    references: ClassVar[dict[str, Reference]] = {}
    seconds: ClassVar[dict[str, list[float]]] = {}

    def on_train_start(self, *_):
        RoundTimer.seconds, self._start = defaultdict(list), None

    def on_train_epoch_start(self, *_):
        if self._start is not None:
            self.seconds["round"].append(clock() - self._start)
            for name, reference in self.references.items():
                self.seconds[name].append(reference())
        self._start = clock()


def median_seconds(options: dict, **references: Reference) -> dict[str, float]:
    """The median `round` of a real run, and the median of each reference."""
    RoundTimer.references = references
    with tempfile.TemporaryDirectory() as folder:
        timer = [f"{RoundTimer.__module__}.RoundTimer"]
        train(options, {"out": Path(folder, "run"), "trainer.callbacks": timer}, quiet=True)
    return {name: statistics.median(times) for name, times in RoundTimer.seconds.items()}
