"""Compiling kernels with Numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target

# No `fastmath`: `products.py` says why.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Numba's cache misses edits to helpers in other files, and takes no lock against unlike processors
# that share a folder. It names its files after the function, so this goes into each kernel's name.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_PROCESSOR = cpu_target.target_context.codegen().magic_tuple()
_VERSION = hashlib.sha256(repr((_SOURCES, _PROCESSOR)).encode()).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it in Numba's cache."""
    function.__qualname__ += f"_{_VERSION}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # None of Numba's folders is writable.
        return numba.njit(**_OPTIONS)(function)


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
