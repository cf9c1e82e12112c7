"""Spreading a batch over plain threads, for kernels that release the interpreter lock."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from airfl_lightning.core.cores import usable_cores

_CASES_PER_THREAD = 8  # Fewer do not pay for starting a thread.
_BLOCKS_PER_THREAD = 8  # Cases differ in cost; small blocks even the load.


def thread_limit() -> int:
    """The CPUs this process may use, capped by OMP_NUM_THREADS and NUMBA_NUM_THREADS."""
    limit = usable_cores()
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        # OpenMP allows a list, with one count for each level of nesting.
        text = os.environ.get(name, "").split(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            limit = min(limit, int(text))
    return limit


def for_each_block(work: Callable[[slice], object], batch: int) -> None:
    """Call `work` on slices that cover `range(batch)`. No thread outlives the call."""
    threads = batch // _CASES_PER_THREAD
    if threads < 2 or (threads := min(threads, thread_limit())) < 2:
        work(slice(0, batch))
        return
    size = min(256, batch // (threads * _BLOCKS_PER_THREAD))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, (slice(start, start + size) for start in range(0, batch, size))))
