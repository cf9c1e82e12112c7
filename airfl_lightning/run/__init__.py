"""The command line, the run folder and checkpoints."""

from typing import TYPE_CHECKING

from airfl_lightning.core.lazy import lazy_names

if TYPE_CHECKING:
    from airfl_lightning.run.exporting import export
    from airfl_lightning.run.loading import load_replica
    from airfl_lightning.run.result import RunResult
    from airfl_lightning.run.stopping import Interrupted
    from airfl_lightning.run.training import train, validate
else:
    __getattr__ = lazy_names(
        __name__,
        Interrupted="stopping",
        RunResult="result",
        export="exporting",
        load_replica="loading",
        train="training",
        validate="training",
    )

__all__ = ["Interrupted", "RunResult", "export", "load_replica", "train", "validate"]
