"""The plain attributes of the network's layers, the loss and the penalties.

All nodes share them. So a callback may set one, but an object must not count on one that it
changes itself: that would depend on how nodes are grouped, and on the run's own trials and tests.
"""

import copy
import math
from contextlib import suppress
from inspect import isfunction
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import nn

from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.imports import is_installed
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.state import digest, is_array, is_tensor, leaves, pack, unpack, unsavable
from airfl_lightning.core.variables import Snapshot
from airfl_lightning.learning import FederatedModel
from airfl_lightning.learning.modules import copy_module
from airfl_lightning.run.callback_attributes import data_of
from airfl_lightning.run.state_guard import learners, next_gradients

#: Packed values, by the holder's place and the attribute's name.
Values = dict[tuple[str, str], Any]
_TORCHS_OWN = vars(nn.Module()).keys()


class LearnerAttributes(Callback):
    """Saves those that have changed, and stops the run once an object's own changes matter.

    It must come after the user's callbacks, so that their changes are not taken for an object's.
    """

    def __init__(self) -> None:
        self._holders: dict[str, Any] = {}
        self._users: dict[str, Any] = {}
        self._initial: Values = {}
        self._opaque: dict[tuple[str, str], str] = {}
        self._saved: dict[str, Any] = {}
        #: What objects have changed themselves, as it first was. Empty for a new attribute.
        self._first: dict[tuple[str, str], list[Any]] = {}
        self._harmless = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._holders = _holders(learners(pl_module))
        self._users = {p: h for p, h in self._holders.items() if not is_installed(type(h))}
        self._initial, self._opaque = _values(self._holders), _unsavable(self._users)
        self.load_state_dict(self._saved)

    def state_dict(self) -> dict[str, Any]:
        changed = _changes(self._initial, _values(self._holders))
        keys = _changes(self._opaque, _unsavable(self._users))
        lost = [f"{type(self._holders[place]).__name__}.{name}" for place, name in keys]
        state = {"changed": changed, "first": self._first, "lost": lost}
        return state if any(state.values()) else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._first = state_dict, dict(state_dict.get("first", {}))
        for (place, name), packed in state_dict.get("changed", {}).items():
            if place in self._holders:
                vars(self._holders[place])[name] = unpack(packed, "cuda")

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self._before = _values(self._users)

    def on_before_backward(self, *_: Any, **__: Any) -> None:
        for key in _changes(self._before, _values(self._users)):
            self._first.setdefault(key, [self._before[key]] if key in self._before else [])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not (self._users and batch.ids):
            return
        model, values = cast(FederatedModel, pl_module), _values(self._users)
        now = digest([values.get(key) for key in self._first]) if self._first else ""
        if not any(model.shard.share(now != self._harmless)):
            return
        if any(model.shard.share(self._matters(trainer, learners(model), batch))):
            own = [f"{type(self._holders[place]).__name__}.{name}" for place, name in self._first]
            names = dict.fromkeys(name for rank in model.shard.share(own) for name in rank)
            raise SimulationError(
                "Results depend on an attribute that the network, loss or penalty changes: "
                f"{' or '.join(names)}. All nodes share it, and tests change it too. Keep it in a "
                "buffer of the network, or let a callback set it from trainer.global_step."
            )
        self._harmless = now

    def _matters(self, trainer: Trainer, parts: dict[str, Any], batch: Any) -> bool:
        variables = Snapshot(parts)

        def outcome(first: dict[tuple[str, str], list[Any]]) -> str:
            holders = _holders(twins := _copies(parts))
            for (place, name), content in first.items():
                vars(holders[place]).pop(name, None)
                for packed in content:
                    vars(holders[place])[name] = unpack(packed, "cuda")
            try:
                with seeded_globals(0):
                    return digest(next_gradients(trainer, batch, twins))
            except Exception as error:  # Failing in only one of the two is a difference too.
                return type(error).__name__
            finally:
                variables.restore()

        try:  # A result that never repeats says nothing about the attributes.
            return outcome({}) != outcome(self._first) == outcome(self._first)
        except (TypeError, RuntimeError, copy.Error):  # No copy, so nothing shows it harmless.
            return True


def _holders(parts: dict[str, Any]) -> dict[str, Any]:
    roots = {"network": parts["replicas"].template, "loss": parts["task"].own_loss}
    roots |= {f"penalty {index}": one for index, one in enumerate(parts["penalties"])}
    holders: dict[str, Any] = {}
    for role, root in roots.items():
        root = getattr(root, "__self__", root)
        if isinstance(root, nn.Module):
            holders |= dict(root.named_modules(prefix=role))
        elif hasattr(root, "__dict__") and not (isfunction(root) or is_installed(type(root))):
            holders[role] = root
    return holders


def _values(holders: dict[str, Any]) -> Values:
    """Not a network's large arrays, which are its tables or its last activations."""
    found = {}
    for place, holder in holders.items():
        is_layer = place.startswith("network")
        for name, value in vars(holder).items():
            is_watched = name not in _TORCHS_OWN or (name == "_buffers" and not is_layer)
            if is_watched and not unsavable(value):
                arrays = list(filter(is_array, leaves(value)))
                is_large = is_layer and sum(math.prod(array.shape) for array in arrays) > 256
                if not (is_large or any(map(_has_graph, arrays))):
                    with suppress(RuntimeError):  # A tensor that is left over from `vmap`.
                        found[place, name] = copy.deepcopy(pack(value))
    return found


def _unsavable(holders: dict[str, Any]) -> dict[tuple[str, str], str]:
    """Checksums of the state that no checkpoint can hold, such as a random generator."""
    found = {}
    for place, holder in holders.items():
        for name, value in data_of(holder).items():
            with suppress(RuntimeError):
                # A dict or set of other things is a cache, such as one by device.
                if name not in _TORCHS_OWN and unsavable(value) and type(value) not in (dict, set):
                    found[place, name] = digest(value, lambda item: isinstance(item, nn.Module))
    return found


def _changes(before: Values, now: Values) -> Values:
    return {k: v for k, v in now.items() if k not in before or digest(v) != digest(before[k])}


def _has_graph(value: Any) -> bool:
    return is_tensor(value) and value.requires_grad


def _copies(parts: dict[str, Any]) -> dict[str, Any]:
    """Even of objects that keep results of their last call."""
    known: dict[int, Any] = {id(parts["replicas"]): copy_module(parts["replicas"])}
    for place, holder in _holders(parts).items():
        for leaf in () if place.startswith("network") else leaves(vars(holder)):
            known |= {id(leaf): leaf.detach()} if _has_graph(leaf) and not leaf.is_leaf else {}
    return copy.deepcopy(parts, known)
