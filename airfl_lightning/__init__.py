"""Over-the-air federated learning with a noisy uplink and downlink.

`import airfl_lightning as airfl` gives `train`, `sweep`, `load`, `table` and `plot`.
"""

from typing import TYPE_CHECKING

from airfl_lightning.core.lazy import lazy_names
from airfl_lightning.core.version import __version__ as __version__

if TYPE_CHECKING:
    from airfl_lightning.api import load, plot, sweep, table
    from airfl_lightning.run.training import train
else:
    __getattr__ = lazy_names(
        __name__, load="api", plot="api", sweep="api", table="api", train="run.training"
    )

__all__ = ["load", "plot", "sweep", "table", "train"]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
