"""Compiling kernels with Numba, and finding a folder that can cache them."""

import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import platformdirs

# No `fastmath`: `products.py` says why.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk if any folder is writable."""
    folder = _cache_folder()
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    config: Any = numba.config
    config.reload_config()  # Or Numba would, and forget our folder if the environment has changed.
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_OPTIONS, **_INTERNAL)(function)


def hot_helper(function: Callable[..., Any]) -> Any:
    """A helper that neither makes nor returns arrays, and so need not count references."""
    options: dict[str, Any] = {**_OPTIONS, **_INTERNAL, "_nrt": False}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper with one caller. Pasting it in spares Numba a pass over all that it calls."""
    return numba.njit(inline="always")(function)


@cache
def _cache_folder() -> Path | None:
    # Numba notices a change to a kernel's own file, but not to the files of its helpers.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    name = f"kernels-{hashlib.sha256(sources + _target().encode()).hexdigest()[:12]}"
    for root in _cache_roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


def _target() -> str:
    """What code is compiled by and for.

    Numba numbers a kernel's variants as it saves them, without a lock. So unlike machines that
    share a folder could load each other's instructions.
    """
    config: Any = numba.config
    llvm, features = llvmlite.binding, ""
    with suppress(RuntimeError):  # LLVM cannot list every processor's features.
        features = llvm.get_host_cpu_features().flatten()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    chosen = config.CPU_NAME, config.CPU_FEATURES, config.ENABLE_AVX
    return str((numba.__version__, processor, chosen))


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parent / "__pycache__"
    yield platformdirs.user_cache_path("airfl-lightning")
    with suppress(OSError, KeyError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        private = Path(tempfile.gettempdir()) / f"airfl-lightning-{user}"
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so a folder that someone else could write to is of no use.
        status = private.lstat()
        if os.name != "posix" or (status.st_uid == user and not status.st_mode & 0o077):
            yield private
