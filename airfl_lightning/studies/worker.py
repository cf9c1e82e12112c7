"""A local worker: pickled jobs come in on standard input, and outcomes leave on standard output."""

import gc
import importlib
import os
import pickle
import queue
import signal
import sys
import threading

from airfl_lightning.studies.pool import attempt


def main(preload: str) -> None:
    """Serve jobs until the sweep closes the pipe or dies, even in the middle of one."""
    # The pipes are kept from whatever a job prints, reads or starts.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                if job := pickle.load(requests):
                    jobs.put(job)
                else:  # A request to stop. A running trial catches this, and saves.
                    signal.raise_signal(signal.SIGTERM)
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    importlib.import_module(preload)
    modules = 0
    while True:
        if modules != len(sys.modules):  # Or each collection would walk all that was imported.
            modules = len(sys.modules)
            gc.collect()
            gc.freeze()
        outcome = attempt(pickle.loads(jobs.get()))
        sys.stdout.flush()
        pickle.dump(outcome, replies)
        replies.flush()


if __name__ == "__main__":
    main(sys.argv[1])
