"""What makes a run repeat on its device, and what keeps it from repeating on another."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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
    was_on = torch.are_deterministic_algorithms_enabled()
    warned = torch.is_deterministic_algorithms_warn_only_enabled()
    wanted = settings.deterministic
    if wanted is None and was_on:
        wanted = "warn" if warned else True
    elif wanted is None and layout.gpus and not settings.benchmark:  # The CPU's repeat anyway.
        wanted = "warn"
    if wanted and layout.gpus:
        os.environ.setdefault(_WORKSPACE, ":4096:8")  # It stays, since cuBLAS reads it once.
    with ExitStack() as stack:
        if (bool(wanted), wanted == "warn") != (was_on, warned):  # It imports torch's compiler.
            stack.callback(torch.use_deterministic_algorithms, was_on, warn_only=warned)
            torch.use_deterministic_algorithms(bool(wanted), warn_only=wanted == "warn")
        for holder, name, value in (
            # Nothing reads memory before writing it, so filling new tensors would only cost time.
            (determinism, "fill_uninitialized_memory", False),
            (torch.backends.cudnn, "benchmark", bool(settings.benchmark)),
        ):
            stack.callback(setattr, holder, name, getattr(holder, name))
            setattr(holder, name, value)
        with float32_products(settings.tf32 and bool(layout.gpus)):
            yield


def kernel_notice(settings: TrainerSettings, layout: Layout) -> str:
    """A sentence if the options give up exact repeats, or do nothing on this device."""
    if not layout.gpus and (settings.tf32 or settings.benchmark):
        return f"--trainer.{'tf32' if settings.tf32 else 'benchmark'} has no effect on a CPU."
    if not layout.gpus or not (settings.benchmark or settings.deterministic is False):
        return ""
    cause = "--trainer.benchmark" if settings.benchmark else "--trainer.deterministic false"
    return f"With {cause}, a GPU repeats and resumes a run to rounding, not bit for bit."
