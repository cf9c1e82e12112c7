"""Sending a round's figures to the Trainer's loggers, at that round's own step.

`self.log` would file round r under step r - 1, and only every `log_every_n_steps` steps.
"""

from collections.abc import Mapping

import torch
from pytorch_lightning import Trainer

from airfl_lightning.core.arrays import Real
from airfl_lightning.learning.packages import is_lightning

_TRAINING = (
    "loss",
    "perplexity",
    "local_loss",
    "lr",
    "drift",
    "f1",
    "mae",
    "r2",
    "test_samples",
    "lora_error",
    "lora_relative_error",
)


def publish(
    trainer: Trainer,
    round: int,
    metrics: Mapping[str, float],
    per_node: Mapping[str, Real] | None = None,
) -> None:
    """Log figures under step `round`, and offer them to callbacks such as `EarlyStopping`."""
    offer(trainer, metrics)
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if is_lightning(logger, "TensorBoardLogger"):
            logger.log_metrics({scalar_tag(name): v for name, v in metrics.items()}, round)
            for name, values in (per_node or {}).items():
                logger.experiment.add_histogram(histogram_tag(name), values, round)  # type: ignore[attr-defined]
        elif hasattr(logger, "log_round"):
            logger.log_round(metrics, per_node or {})
        else:
            logger.log_metrics(dict(metrics), round)


def offer(trainer: Trainer, metrics: Mapping[str, float]) -> None:
    """Show figures to callbacks, without logging them."""
    values = torch.tensor(list(metrics.values()), dtype=torch.float64)
    trainer.callback_metrics.update(zip(metrics, values.unbind(), strict=True))


def scalar_tag(name: str) -> str:
    """A metric's TensorBoard tag. Groups sort by name, which puts accuracy and MSE first."""
    for group in ("accuracy", "mse"):
        if group in name.split("_"):
            return name if name == group else f"{group}/{name}"
    return f"training/{name}" if name in _TRAINING else f"radio/{name}"


def histogram_tag(name: str) -> str:
    """The TensorBoard tag of a per-node figure."""
    return f"nodes/{name}"
