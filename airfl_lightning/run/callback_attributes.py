"""Saving what users' callbacks keep in plain attributes, so that a resume finds it again."""

import random
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback

from airfl_lightning.core.imports import is_installed
from airfl_lightning.core.state import digest, is_tensor, leaves, pack, unpack, unsavable

# Other objects, such as files, writers and the Trainer, hold nothing that is simulated.
_HOLDING_STATE = (Collection, random.Random, np.random.Generator, torch.Generator)


class CallbackAttributes(Callback):
    """Stands in for the `state_dict` of callbacks that have none. `lost` is what it cannot hold."""

    def __init__(self, callbacks: list[Callback]) -> None:
        self._callbacks = [c for c in callbacks if not is_installed(type(c))]
        self._initial = [{n: digest(v) for n, v in data_of(c).items()} for c in self._callbacks]

    def state_dict(self) -> dict[str, Any]:
        saved, lost = [], []
        for callback, initial in zip(self._callbacks, self._initial, strict=True):
            own = {} if callback.state_dict() else data_of(callback)
            changed = {n: v for n, v in own.items() if digest(v) != initial.get(n)}
            saved.append(pack({n: v for n, v in changed.items() if not unsavable(v)}))
            lost += [f"{type(callback).__name__}.{n}" for n, v in changed.items() if unsavable(v)]
        return {"saved": saved, "lost": lost} if saved else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for callback, packed in zip(self._callbacks, state_dict["saved"], strict=False):
            vars(callback).update(unpack(packed, "cuda"))


def data_of(callback: Callback) -> dict[str, Any]:
    """The attributes that can be a callback's state."""
    return {
        name: value
        for name, value in vars(callback).items()
        if not unsavable(value) or isinstance(value, _HOLDING_STATE)
        # The model's own weights are restored in place, so a reference to them must stay one.
        if not any(is_tensor(leaf) and leaf.requires_grad for leaf in leaves(value))
    }
