"""What makes a run repeat on its device, and what keeps it from repeating on another."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch.utils import deterministic as determinism

from airfl_lightning.core.precision import float32_products
from airfl_lightning.options.settings import TrainerSettings
from airfl_lightning.run.ranks import Layout

CPU = "cpu"
_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"


def device_name(layout: Layout) -> str:
    """`cpu`, or the model of this rank's GPU."""
    return torch.cuda.get_device_name(layout.gpu) if layout.gpus else CPU


@contextmanager
def kernels(settings: TrainerSettings, layout: Layout) -> Iterator[None]:
    """Set torch's global choice of kernels from the options, and put it back afterwards."""
    before, wanted = _choice(), settings.deterministic
    if wanted is None and before.deterministic:
        wanted = "warn" if before.warn_only else True
    elif wanted is None and layout.gpus and not settings.benchmark:  # The CPU's repeat anyway.
        wanted = "warn"
    if wanted and layout.gpus:
        os.environ.setdefault(_WORKSPACE, ":4096:8")  # It stays, since cuBLAS reads it once.
    try:
        # Nothing reads memory before writing it, so filling new tensors would only cost time.
        _choose(bool(wanted), wanted == "warn", False, bool(settings.benchmark))
        with float32_products(settings.tf32 and bool(layout.gpus)):
            yield
    finally:
        _choose(*before)


def kernel_notice(settings: TrainerSettings, layout: Layout) -> str:
    """A sentence if the options give up exact repeats, or do nothing on this device."""
    if not layout.gpus and (settings.tf32 or settings.benchmark):
        return f"--trainer.{'tf32' if settings.tf32 else 'benchmark'} has no effect on a CPU."
    if not layout.gpus or not (settings.benchmark or settings.deterministic is False):
        return ""
    cause = "--trainer.benchmark" if settings.benchmark else "--trainer.deterministic false"
    return f"With {cause}, a GPU repeats and resumes a run to rounding, not bit for bit."


class _Choice(NamedTuple):
    deterministic: bool
    warn_only: bool
    fill: bool
    benchmark: bool


def _choice() -> _Choice:
    return _Choice(
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
        determinism.fill_uninitialized_memory,  # type: ignore[attr-defined]
        torch.backends.cudnn.benchmark,
    )


def _choose(deterministic: bool, warn_only: bool, fill: bool, benchmark: bool) -> None:
    if (deterministic, warn_only) != _choice()[:2]:  # The first call imports torch's compiler.
        torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
    determinism.fill_uninitialized_memory = fill  # type: ignore[attr-defined]
    torch.backends.cudnn.benchmark = benchmark
