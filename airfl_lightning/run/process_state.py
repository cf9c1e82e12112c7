"""Keeping what torch and the global generators hold from passing into a run, or out of it."""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from airfl_lightning.core.precision import float32_products
from airfl_lightning.core.seeding import seeded_globals

_ADDRESS = zlib.crc32(b"run")


@contextmanager
def fresh_process_state(seed: int) -> Iterator[None]:
    """Give torch the defaults that it starts with and seed the generators; then put all back."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":  # The context slows every operation.
            stack.enter_context(torch.device("cpu"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        with torch.inference_mode(False), torch.enable_grad(), float32_products():
            stack.enter_context(seeded_globals(seed, 0, _ADDRESS))
            yield


class SeedEachRound(Callback):
    """Makes what users' code draws from the global generators the same after a resume."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._seeded = ExitStack()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.close()
        address = trainer.global_step + 1, _ADDRESS
        self._seeded.enter_context(seeded_globals(self._seed, *address, device=pl_module.device))

    def close(self) -> None:
        """Put the generators back."""
        self._seeded.close()
