"""How many cores there are to share out."""

import math
import os

from airfl_lightning.core.cgroups import cpu_quotas


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container rations their time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, cpu_quotas())])
