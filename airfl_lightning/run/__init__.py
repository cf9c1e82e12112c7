"""The command line, the run folder and checkpoints."""

from typing import TYPE_CHECKING

from airfl_lightning.core.lazy import lazy_names

if TYPE_CHECKING:
    from airfl_lightning.run.loading import load_replica
    from airfl_lightning.run.training import RunResult, train, validate
else:
    __getattr__ = lazy_names(
        __name__,
        RunResult="training",
        load_replica="loading",
        train="training",
        validate="training",
    )

__all__ = ["RunResult", "load_replica", "train", "validate"]
