"""Turning Ctrl-C, SIGTERM and a cluster's warnings into a stop at the end of the round."""

import os
import signal
import threading
from contextlib import suppress
from types import FrameType
from typing import Any, Self

# Schedulers send these before a requeue or a time limit, and a terminal when it closes.
_WARNINGS = [
    number
    for number in signal.Signals
    if number.name in ("SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP", "SIGBREAK")
]


class Interrupted(KeyboardInterrupt):
    """A signal has stopped a run or a sweep, which has saved its work and can be continued.

    Attributes:
        signal: The signal's number.
        result: For a run, its `RunResult` so far.
    """

    def __init__(self, number: int, result: Any = None) -> None:
        super().__init__(number)
        self.signal, self.result = number, result

    def __str__(self) -> str:
        return f"{signal.Signals(self.signal).name} stopped the work, which is saved."


class StopRequest:
    """While entered, notes the first signal. A second Ctrl-C ends the process at once."""

    def __init__(self, announce: bool) -> None:
        self.signal = 0
        self._announce = announce
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def install(self) -> None:
        """Take over the signals, which only the main thread can do."""
        if threading.current_thread() is threading.main_thread():
            # One that the program handles, or ignores as under nohup, would not have ended it.
            fatal = [number for number in _WARNINGS if signal.getsignal(number) == signal.SIG_DFL]
            for number in (signal.SIGINT, signal.SIGTERM, *fatal):
                self._previous.setdefault(number, signal.signal(number, self._handle))

    def _handle(self, number: int, _: FrameType | None) -> None:
        # Noted before anything else, since the next signal can interrupt this handler too.
        earlier, self.signal = self.signal, self.signal or int(number)
        if earlier == signal.SIGINT == number:
            _say(b"\nStopped at once. --resume continues from the last checkpoint.\n")
            os._exit(128 + number)
        if not earlier and self._announce:
            _say(b"\nFinishing this round and saving. Ctrl-C again stops at once.\n")


def _say(text: bytes) -> None:
    with suppress(OSError):  # The terminal may be gone.
        os.write(2, text)  # Not print, which the signal may have interrupted.
