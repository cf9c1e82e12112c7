"""How many threads this process may use."""

import os

from airfl_lightning.core.cores import usable_cores


def thread_limit() -> int:
    """The CPUs this process may use, capped by OMP_NUM_THREADS and NUMBA_NUM_THREADS."""
    limit = usable_cores()
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        # OpenMP allows a list, with one count for each level of nesting.
        text = os.environ.get(name, "").split(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            limit = min(limit, int(text))
    return limit
