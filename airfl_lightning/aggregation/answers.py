"""Calling one method of a stage, and refusing an answer that the next stage could not take."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import AirError, Transfer


def answer(method: Callable[[Any, Context], Any], given: Any, context: Context) -> Any:
    """What the method returns. If the medium refuses something, the error names the stage."""
    try:
        return method(given, context)
    except AirError as error:
        raise context.fault(str(error)) from None


def checked(
    method: Callable[[Any, Context], Any],
    given: Any,
    context: Context,
    rows: Sequence[tuple[int, ...]],
    size: int | None,
) -> Transfer:
    """The method's answer as a `Transfer` of real values, with its errors measured.

    Args:
        method: Such as `codec.encode`.
        given: Its input.
        context: Its context.
        rows: The shapes that the values may have before their last axis.
        size: The length of that axis, or None for any.
    """
    result = answer(method, given, context)
    transfer = result if isinstance(result, Transfer) else Transfer(result)
    values, name = transfer.values, getattr(method, "__name__", "its method")
    if isinstance(values, np.ndarray):
        values = torch.tensor(values.copy())
    if not isinstance(values, Tensor) or values.is_complex():
        kind = "a complex tensor" if isinstance(values, Tensor) else type(values).__name__
        raise context.fault(f"must return a real tensor from {name}, not {kind}")
    fits = values.ndim and values.shape[:-1] in rows and size in (None, values.shape[-1])
    if not (fits and values.numel()):
        wanted = ", ".join(map(str, (*rows[0], size or "m")))
        hint = "; a shorter vector needs a decode" * (name == "encode" and size is not None)
        raise context.fault(
            f"returned shape {list(values.shape)} from {name}, not [{wanted}]{hint}"
        )
    error, measured = context.measure(transfer.error), context.measure(transfer.measured)
    return Transfer(values, error, measured, transfer.server_estimate)


def check_finite(values: Tensor, context: Context) -> None:
    """Stop at the stage that made a NaN, and not at a later one that met it."""
    if not torch.stack(torch.aminmax(values)).isfinite().all():
        raise context.fault(
            "returned NaN or infinity. If training has diverged, lower `lr` or set `clip_norm`"
        )
