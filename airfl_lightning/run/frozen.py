"""A network's base: its frozen parameters and constant buffers, which checkpoints leave out.

A checkpoint holds their checksums. What building the network again would not give is written once,
to a file beside the checkpoints.
"""

import gc
import hashlib
import zlib
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.state import tensor_bytes
from airfl_lightning.data.reading import some
from airfl_lightning.learning import FederatedModel
from airfl_lightning.learning.modules import State
from airfl_lightning.run.checkpoint_files import Checkpoint, save_frozen


@dataclass(frozen=True)
class Frozen:
    """The checksums of a new network's untrained tensors, and the names of those that repeat."""

    checksums: dict[str, str]
    repeatable: set[str]

    @classmethod
    def built(cls, make: Callable[[], nn.Module], is_named: bool) -> tuple[nn.Module, Self]:
        """The network, and its base. A later process can build only what a config has named."""
        network = make()
        first = checksums(network)
        if not is_named or all(parameter.requires_grad for parameter in network.parameters()):
            return network, cls(first, set())
        del network  # Freed first, so that there is one at a time.
        gc.collect()
        network = make()
        second = checksums(network)
        # Other buffers are computed, and another machine may round them differently.
        loaded = second.keys() & network.state_dict().keys()
        return network, cls(second, {name for name in loaded if first.get(name) == second[name]})


def checksums(network: nn.Module, also: Container[str] = ()) -> dict[str, str]:
    """Of each buffer, and each parameter that is frozen or `also` asked for."""
    return {
        name: _checksum(tensor)
        for name, tensor in (*network.named_parameters(), *network.named_buffers())
        if name in also or not tensor.requires_grad
        if not (tensor.is_meta or nn.parameter.is_lazy(tensor))
    }


def stored_frozen(checkpoint: Checkpoint, built: Mapping[str, str]) -> State:
    """The run's frozen tensors that its folder holds. The others must have been `built` alike."""
    stored, wanted = checkpoint.frozen_tensors(), checkpoint.common["base"]
    others = [name for name in wanted if name not in stored]
    if wrong := [name for name in others if built.get(name, "") != wanted[name]]:
        raise InputError(
            f"{checkpoint.file} was trained on another base: {len(wrong)} of the network's frozen "
            f"tensors differ or are missing ({some(wrong, 3)}). A checkpoint holds only their "
            "checksums, so the network must be built from the same pretrained weights, or with "
            "the same random draws, as in the run."
        )
    return stored


class FrozenKeeper(Callback):
    """Restores the base, and tells what to save of it. It stands before the user's callbacks."""

    def __init__(self, frozen: Frozen, checkpoint: Checkpoint | None) -> None:
        self._frozen, self._checkpoint = frozen, checkpoint
        self._is_written = checkpoint is not None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._replicas = cast(FederatedModel, pl_module).replicas
        frozen = self._replicas.frozen
        self._checksums = {name: self._frozen.checksums.get(name, "unknown") for name in frozen}
        if checkpoint := self._checkpoint:
            self._checksums = dict(checkpoint.common["base"])
            stored = stored_frozen(checkpoint, self._frozen.checksums)
            for name, tensor in frozen.items():
                if name in stored or name not in self._checksums:
                    tensor.copy_(stored[name] if name in stored else checkpoint.constant(name))
        self._crcs = {name: _crc(frozen[name]) for name in frozen.keys() & self._checksums}

    def save(self, folder: Path) -> dict[str, Any]:
        """Write what is written once, and return a checkpoint's entries. For the first rank."""
        frozen = {name: tensor.detach() for name, tensor in self._replicas.frozen.items()}
        if not self._is_written:
            save_frozen(
                folder, {n: t for n, t in frozen.items() if n not in self._frozen.repeatable}
            )
            self._is_written = True
        # A callback may write to a frozen tensor, and so does an embedding with `max_norm`.
        changed = [n for n, t in frozen.items() if _crc(t) != self._crcs.get(n)]
        return {
            "base": {name: self._checksums[name] for name in frozen if name not in changed},
            "frozen": {name: frozen[name] for name in changed},
        }


def _crc(tensor: Tensor) -> int:
    """Quick enough for every checkpoint."""
    return zlib.crc32(tensor_bytes(tensor))


def _checksum(tensor: Tensor) -> str:
    checksum = hashlib.sha256(f"{tensor.dtype}{list(tensor.shape)}".encode())
    checksum.update(tensor_bytes(tensor))
    return checksum.hexdigest()[:16]
