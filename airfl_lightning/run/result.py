"""What `train` returns, and `load` reads from a run folder."""

import csv
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.metrics_table import parse_metrics

if TYPE_CHECKING:
    import pandas as pd
    from pytorch_lightning import Callback


@dataclass(frozen=True)
class RunResult:
    """What a run gave. Ranks other than the first get only the folder and the signal.

    Attributes:
        folder: Where it is.
        summary: Its `summary.json`.
        signal: 0, or in the `result` of an `Interrupted` the number of the signal.
        callbacks: The run's own copies of `trainer.callbacks`, as it left them.
    """

    folder: Path
    summary: dict[str, Any]
    signal: int = 0
    callbacks: "list[Callback]" = field(default_factory=list, compare=False, repr=False)
    _table: str = field(default="", compare=False, repr=False)

    @cached_property
    def metrics(self) -> "pd.DataFrame":
        """`metrics.csv`, with one row a round."""
        import pandas as pd

        text = self._table or RunFolder(self.folder).metrics.read_text(encoding="utf-8-sig")
        text = text.rpartition("\n")[0]  # A running or killed run may have written half a row.
        return pd.DataFrame(parse_metrics(text), columns=next(csv.reader(text.splitlines())))
