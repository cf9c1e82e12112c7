"""Worker processes on this machine.

Not loky (3.7): one killed worker fails every job of its executor, its workers outlive a killed
sweep and keep their trials' locks, and they share the terminal's Ctrl-C.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from airfl_lightning.studies.pool import VISIBLE_GPUS, Outcome, Pool, thread_environment

# A worker is a run of its own, even if the sweep was started by a launcher of ranks.
_RANK_VARIABLES = ("TORCHELASTIC_RUN_ID", "AIRFL_RANK")


class LocalPool(Pool):
    """`size` workers, which all start importing `preload` at once. A dead one is replaced.

    Each sees only one of the `gpus`, if there are any: the one that has the fewest workers.
    """

    def __init__(self, size: int, threads: int, preload: str, gpus: Sequence[str] = ()) -> None:
        super().__init__()
        self._size, self._gpus = size, gpus
        self._gpu_of: dict[subprocess.Popen[bytes], str] = {}
        # -P: a user's statistics.py or random.py in the working folder must not replace Python's.
        self._command = [sys.executable, "-P", "-m", "airfl_lightning.studies.worker", preload]
        self._environment = {
            **{name: text for name, text in os.environ.items() if name not in _RANK_VARIABLES},
            **thread_environment(threads),
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        }
        self._keys: dict[subprocess.Popen[bytes], int | None] = {}  # None for an idle worker.
        self._replies: queue.SimpleQueue[tuple[subprocess.Popen[bytes], Outcome]]
        self._replies = queue.SimpleQueue()
        for _ in range(size):
            self._start()

    def _collect(self, seconds: float) -> list[tuple[int, Outcome]]:
        try:
            worker, outcome = self._replies.get(timeout=seconds)
        except queue.Empty:
            return []
        key, self._keys[worker] = self._keys[worker], None
        if outcome.lost:
            del self._keys[worker], self._gpu_of[worker]
            _end(worker)
        return [] if key is None else [(key, outcome)]

    def _stop_running(self) -> None:
        for worker in self._keys:
            _send(worker, None)  # On Windows, `terminate` would leave it no time to save.

    def close(self) -> None:
        while self._keys:
            _end(self._keys.popitem()[0])

    def _dispatch(self) -> None:
        while self._waiting:
            worker = next((worker for worker, key in self._keys.items() if key is None), None)
            if worker is None and len(self._keys) == self._size:
                return
            worker = worker or self._start()
            self._keys[worker], job = self._waiting.popleft()
            # Pickled twice, so that the worker's listening thread imports nothing.
            _send(worker, pickle.dumps(job))

    def _start(self) -> subprocess.Popen[bytes]:
        taken = [self._gpu_of[worker] for worker in self._keys]
        gpu = min(self._gpus, key=taken.count, default="")
        worker = subprocess.Popen(
            self._command,
            env=self._environment | ({VISIBLE_GPUS: gpu} if gpu else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C goes to the sweep, which tells the workers.
        )
        self._keys[worker], self._gpu_of[worker] = None, gpu
        threading.Thread(target=self._listen, args=(worker,), daemon=True).start()
        return worker

    def _listen(self, worker: subprocess.Popen[bytes]) -> None:
        assert worker.stdout
        with worker.stdout, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put((worker, pickle.load(worker.stdout)))
        status = worker.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        hint = " If memory ran out, lower --workers." if status == -9 else ""
        self._replies.put((worker, Outcome(error=f"Its worker {how}.{hint}", lost=True)))


def visible_gpus() -> list[str]:
    """What `CUDA_VISIBLE_DEVICES` calls each GPU that PyTorch can use here."""
    # In a process of its own, since the sweep's never imports torch.
    command = [sys.executable, "-P", "-c", "import torch; print(torch.cuda.device_count())"]
    last = subprocess.run(command, capture_output=True, text=True).stdout.split()[-1:]
    count = int(last[0]) if last and last[0].isdecimal() else 0
    if VISIBLE_GPUS in os.environ:
        return [name.strip() for name in os.environ[VISIBLE_GPUS].split(",")][:count]
    return list(map(str, range(count)))


def _send(worker: subprocess.Popen[bytes], request: bytes | None) -> None:
    assert worker.stdin
    with suppress(OSError):  # A dead worker is reported by its listener.
        pickle.dump(request, worker.stdin)
        worker.stdin.flush()


def _end(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    worker.wait()
    assert worker.stdin
    with suppress(OSError):
        worker.stdin.close()
