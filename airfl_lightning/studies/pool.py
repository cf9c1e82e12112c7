"""What a sweep needs from the processes that run its trials, wherever they are."""

import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from airfl_lightning.core.errors import AirflError

_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "MKL_NUM_THREADS"),
    *("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)
VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
#: A call that can be pickled, such as a `functools.partial` of a module's function.
Job = Callable[[], Any]


@dataclass(frozen=True)
class Outcome:
    """A job's value, or its error. `lost` says that its process ended, so it may be tried again."""

    value: Any = None
    error: str | None = None
    lost: bool = False


class Pool(ABC):
    """Runs jobs in the order given, in processes that are kept from one job to the next."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, Job]] = deque()
        self._interrupted = False

    def submit(self, key: int, job: Job, first: bool = False) -> None:
        """Queue a job, last or `first`. No other unfinished job may have this key."""
        self._waiting.insert(0 if first else len(self._waiting), (key, job))

    def wait(self, seconds: float) -> list[tuple[int, Outcome]]:
        """The jobs that have ended, waiting at most this long for the first."""
        if self._interrupted and self._waiting:
            dropped, self._waiting = self._waiting, deque()
            return [(key, Outcome(error="It was not started.", lost=True)) for key, _ in dropped]
        self._dispatch()
        return self._collect(seconds)

    def interrupt(self) -> None:
        """Ask running jobs to save and stop, and start no more. Each still gets an outcome."""
        self._interrupted = True
        self._stop_running()

    @abstractmethod
    def close(self) -> None:
        """End the processes now."""

    @abstractmethod
    def _dispatch(self) -> None:
        """Start as many waiting jobs as there is room for."""

    @abstractmethod
    def _collect(self, seconds: float) -> list[tuple[int, Outcome]]:
        """The started jobs that have ended, waiting at most this long for the first."""

    @abstractmethod
    def _stop_running(self) -> None:
        """Ask the started jobs to save and stop."""


def attempt(job: Job) -> Outcome:
    """Run a job in this process."""
    try:
        return Outcome(job())
    except AirflError as error:
        return Outcome(error=str(error))
    except (Exception, SystemExit):  # A user's own class can fail in any way.
        return Outcome(error=traceback.format_exc(limit=-4).rstrip())


def thread_environment(threads: int) -> dict[str, str]:
    """Variables that fix the number of threads, if set before the libraries load."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))
