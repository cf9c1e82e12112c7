"""Fetching files so that parallel or killed runs leave only whole, verified ones."""

import io
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.files import atomic_write

#: For each address of a host, and so short: a firewall may drop every attempt in silence.
CONNECT_TIMEOUT_S = 3.0
TIMEOUT_S = 30.0
SLOWEST_BYTES_PER_S = 10_000
LOCK_TIMEOUT_S = 3600.0
_MAX_BYTES = 2**28

log = logging.getLogger(__name__)


class UnavailableError(InputError):
    """A data set that is not on disk and cannot be fetched, as opposed to a damaged one."""


class FetchError(Exception):
    """Why a file could not be fetched, as a clause."""


def mirrors(variable: str, default: Sequence[str]) -> list[str]:
    """The base URL in an environment variable, which replaces all the default ones."""
    override = os.environ.get(variable)
    if not override:
        return list(default)
    if not override.startswith(("http://", "https://")):
        raise InputError(f"{variable} must be an http:// or https:// address, not {override!r}.")
    return [override]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only downloader into `folder`. The system frees the lock if this process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".download.lock")
        try:
            lock.acquire(timeout=CONNECT_TIMEOUT_S)
        except Timeout:
            log.warning("Waiting for another process that is downloading into %s", folder)
            lock.acquire(timeout=LOCK_TIMEOUT_S)
    except Timeout as error:
        raise SimulationError(f"Gave up waiting for another download into {folder}.") from error
    except OSError as error:
        raise FetchError(f"{folder} cannot be written ({error.strerror or error})") from error
    try:
        yield
    finally:
        lock.release()


def fetch(
    target: Path, bases: list[str], is_genuine: Callable[[bytes], bool], attempts: int
) -> None:
    """Save `target`'s name from the first mirror with a genuine copy, under the caller's lock.

    The mirrors take turns, `attempts` times each. The one that worked moves to the front.
    """
    import pooch

    failures = {}
    for base in bases * attempts:
        url, received = f"{base.rstrip('/')}/{target.name}", _Received()
        log.info("Downloading %s", url)
        try:
            # pooch.retrieve would hash the packed file, and leave it readable by its owner alone.
            pooch.HTTPDownloader(timeout=(CONNECT_TIMEOUT_S, TIMEOUT_S))(url, received, None)
            if not is_genuine(received.getvalue()):
                raise OSError("wrong checksum")
            with atomic_write(target) as file:
                file.write(received.getvalue())
        except (OSError, ValueError) as error:
            failures[url] = f"{url}: {_cause(error)}"
        except SimulationError as error:
            raise FetchError(f"the download was not saved ({str(error).rstrip('.')})") from error
        else:
            return bases.sort(key=base.__ne__)
    raise FetchError(f"the download failed ({'; '.join(failures.values())})")


def _cause(error: BaseException) -> BaseException:
    """The socket's own words, which requests wraps in lines of its own."""
    inner = error.__context__
    return _cause(inner) if inner else error


class _Received(io.BytesIO):
    """Gives up on a mirror that sends too much, or too slowly."""

    def __init__(self) -> None:
        self._start_s = time.monotonic()

    def write(self, block: Any) -> int:
        if self.tell() > _MAX_BYTES:
            raise OSError("the file is too large")
        if time.monotonic() - self._start_s > TIMEOUT_S + self.tell() / SLOWEST_BYTES_PER_S:
            raise TimeoutError("too slow")
        return super().write(block)
