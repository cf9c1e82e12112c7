"""Letting the network settle what the data alone leaves open: ids, and where the channels are."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import FederatedData
from airfl_lightning.learning.modules import copy_module

# A value to recognise the input by, through any slicing and reshaping. As an id it is 0.
_MARK = 0.8125
_CASTS = ("long", "int", "short", "byte", "to", "type", "type_as", "as_tensor", "tensor")


def match_inputs(network: nn.Module, data: FederatedData, dtype: torch.dtype) -> None:
    """Overturn a guess of the data's if the network fails on it, or makes integers of it."""
    layout = data.layout
    if layout is None or layout.kind == "ids":
        return
    is_scaled = data.standardise or layout.kind == "pixels"
    outcome = _try(network, data.examples(2, dtype))
    if outcome == "runs":
        return
    for guess in layout.others:
        if _try(network, data.examples(2, dtype, guess)) == "runs":
            return data.correct(guess)
    if outcome == "casts" and is_scaled:
        raise InputError(
            "`network` turns its inputs into integers, but they are scaled. Set `input_kind` to "
            "ids, or to features with `standardise` false."
        )


def _try(network: nn.Module, examples: Tensor) -> Literal["runs", "casts", "fails"]:
    marked = torch.full_like(examples, _MARK if examples.is_floating_point() else 1)
    for inputs in (marked, examples):  # A network may need real samples.
        try:
            trial = copy_module(network).eval()
            with torch.no_grad(), seeded_torch(0), _CastWatch() as watch:
                trial(inputs)
        except Exception:  # What fails on every reading is reported by the plan.
            continue
        return "casts" if watch.has_seen_cast else "runs"
    return "fails"


class _CastWatch(TorchFunctionMode):
    has_seen_cast = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            getattr(func, "__name__", "") in _CASTS
            and isinstance(result, Tensor)
            and not (
                result.is_floating_point() or result.is_complex() or result.dtype == torch.bool
            )
            and args
            and isinstance(args[0], Tensor)
        ):
            self.has_seen_cast |= bool((args[0] == _MARK).all())
        return result
