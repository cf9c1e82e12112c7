"""The limits that a container or a cluster job sets through Linux's control groups.

psutil and `os` report the host's memory and cores instead.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The files of the limit and the usage, and the statistic of the cache that can be reclaimed.
_MEMORY_NAMES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def cgroup_headroom(root: Path = Path("/")) -> list[int]:
    """The bytes left in each group that limits this process's memory."""
    left = []
    for group, is_version_1 in _groups("memory", root):
        limit, usage, cache = _MEMORY_NAMES[is_version_1]
        with suppress(OSError, ValueError):  # No such group, or the limit is "max".
            free = int((group / limit).read_text()) - int((group / usage).read_text())
            left.append(max(0, free + _statistic(group, cache)))
    return left


def cpu_quotas(root: Path = Path("/")) -> list[float]:
    """The cores' worth of time in each group that limits this process's."""
    quotas = []
    for group, is_version_1 in _groups("cpu", root):
        with suppress(OSError, ValueError):
            text = " ".join((group / name).read_text() for name in _CPU_FILES[is_version_1])
            quota, period = map(int, text.split())
            if quota > 0:  # Version 1 writes -1 for no limit.
                quotas.append(quota / period)
    return quotas


def _groups(controller: str, root: Path) -> Iterator[tuple[Path, bool]]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in memberships):
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            # A batch job's limit is on a parent, and a container sees its own group as the root.
            own = Path(name.lstrip("/"))
            yield from ((mount / part, bool(controllers)) for part in (own, *own.parents))


def _statistic(group: Path, name: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        return int(dict(map(str.split, (group / "memory.stat").read_text().splitlines()))[name])
    return 0
