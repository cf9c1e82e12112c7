"""How much memory this process can still take, and recognising that it ran out."""

from collections.abc import Iterator
from contextlib import contextmanager

from airfl_lightning.core.cgroups import cgroup_headroom
from airfl_lightning.core.errors import AirflError, InputError, SimulationError

_EXHAUSTED = ("allocate memory", "out of memory", "not enough memory", "bad_alloc")


def available_memory() -> int:
    """Bytes that the machine, its control groups and `ulimit` all still allow."""
    return min([shared_memory(), *ulimit_headroom()])


def shared_memory() -> int:
    """Bytes that this process and its neighbours can take between them."""
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroup_headroom()])


def ulimit_headroom() -> list[int]:
    """What is left under each of `ulimit -v` and `ulimit -d` that is set, for this process."""
    import psutil

    try:
        import resource
    except ImportError:  # Windows.
        return []
    used = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
    limits = {kind: resource.getrlimit(kind)[0] for kind in taken}
    return [max(0, most - taken[k]) for k, most in limits.items() if most != resource.RLIM_INFINITY]


def require_memory(what: str, needed: int, advice: str = "") -> None:
    """Refuse to make something that cannot fit. `what` begins the sentence."""
    if needed > 2**24 and needed > (available := available_memory()):
        raise InputError(
            f"{what} would need {in_units(needed)} of memory, but {in_units(available)} is "
            f"available. {advice}".rstrip()
        )


def ran_out_of_memory(error: BaseException) -> bool:
    """Whether this is how Python, NumPy or torch says that an allocation failed."""
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | OSError)
        and any(words in str(error).lower() for words in _EXHAUSTED)
    )


@contextmanager
def reporting_memory(advice: str = "") -> Iterator[None]:
    """Turn a failed allocation into a message."""
    try:
        yield
    except Exception as error:
        if isinstance(error, AirflError) or not ran_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0].rpartition("Allocator: ")[2].rstrip(".")
        detail = f" ({cause[:200]})" if cause else ""
        raise SimulationError(f"Ran out of memory{detail}. {advice}".rstrip()) from error


def in_units(size: int) -> str:
    """A number of bytes in words."""
    size = min(size, 10**30)
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
