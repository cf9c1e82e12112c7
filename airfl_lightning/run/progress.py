"""The progress bar: round, MSE and accuracy."""

import sys
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

_SHOWN = {"mse": ".3g", "accuracy": ".4f"}


class RoundProgress(Callback):
    """One bar over all rounds, where Lightning's would start again at each."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._shown: dict[str, str] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="round",
            total=trainer.max_epochs,
            initial=trainer.global_step,
            unit="round",
            file=sys.stdout,
            mininterval=0.2 if sys.stdout.isatty() else 10,  # Keeps a cluster's log file short.
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        self._shown |= {n: format(float(metrics[n]), f) for n, f in _SHOWN.items() if n in metrics}
        self._bar.set_postfix(self._shown, refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()
