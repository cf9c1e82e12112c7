"""Fetching files so that parallel or killed runs leave only whole, verified ones."""

import http.client
import logging
import os
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.files import atomic_write

TIMEOUT_S = 5.0
SLOWEST_BYTES_PER_S = 10_000
LOCK_TIMEOUT_S = 3600.0

log = logging.getLogger(__name__)


class UnavailableError(InputError):
    """A data set that is not on disk and cannot be fetched, as opposed to a damaged one."""


class FetchError(Exception):
    """Why a file could not be fetched, as a clause."""


def mirrors(variable: str, default: Callable[[], Sequence[str]]) -> Sequence[str]:
    """The base URL in an environment variable, which replaces all the default ones."""
    override = os.environ.get(variable)
    if not override:
        return default()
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
            lock.acquire(timeout=TIMEOUT_S)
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
    target: Path, bases: Sequence[str], is_genuine: Callable[[bytes], bool], max_bytes: int
) -> str:
    """Save `target`'s name from the first mirror with a genuine copy, and return that mirror.

    The caller holds the folder's lock.
    """
    failures = []
    for base in bases:
        url = f"{base.rstrip('/')}/{target.name}"
        try:
            content = _get(url, max_bytes)
        except urllib.error.HTTPError as error:
            error.close()
            failures.append(f"{url}: HTTP {error.code}")
            continue
        except (OSError, ValueError, http.client.HTTPException) as error:
            failures.append(f"{url}: {getattr(error, 'reason', None) or error}")
            continue
        if not is_genuine(content):
            failures.append(f"{url}: wrong checksum")
            continue
        try:
            with atomic_write(target) as file:
                file.write(content)
        except SimulationError as error:
            raise FetchError(f"the download was not saved ({str(error).rstrip('.')})") from error
        return base
    raise FetchError(f"the download failed ({'; '.join(failures)})")


def _get(url: str, max_bytes: int) -> bytes:
    content = bytearray()
    with _open(url) as response:
        log.info("Downloading %s", url)
        start_s = time.monotonic()
        while block := response.read1(2**20):
            content += block
            if len(content) > max_bytes:
                raise OSError("the file is too large")
            if time.monotonic() - start_s > TIMEOUT_S + len(content) / SLOWEST_BYTES_PER_S:
                raise TimeoutError("too slow")
    return bytes(content)


def _open(url: str) -> http.client.HTTPResponse:
    # A socket's timeout misses the name look-up, and starts again for each address of a host.
    opened: Future[http.client.HTTPResponse] = Future()

    def connect() -> None:
        try:
            opened.set_result(urllib.request.urlopen(url, timeout=TIMEOUT_S))
        except Exception as error:
            opened.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    try:
        return opened.result(TIMEOUT_S)
    except TimeoutError:
        raise TimeoutError("timed out") from None
