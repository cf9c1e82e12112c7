"""Over-the-air federated learning with a noisy uplink and downlink."""

import sys

from airfl_lightning.core.moved import MovedModules

__version__ = "0.1.0"

sys.meta_path.insert(0, MovedModules())
