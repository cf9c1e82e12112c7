"""Over-the-air federated learning with a noisy uplink and downlink.

`import airfl_lightning as airfl` gives `train`, `sweep`, `load`, `table` and `plot`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airfl_lightning.api import load, plot, sweep, table
    from airfl_lightning.run.training import train

__version__ = "0.1.0"
__all__ = ["load", "plot", "sweep", "table", "train"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing the package waits for no library.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "run.training" if name == "train" else "api"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
