"""A link's signal-to-noise ratios, whatever the scheme makes of them."""

import numpy as np

from airfl_lightning.core.arrays import Real
from airfl_lightning.wireless.link import Link


def snr_db(link: Link) -> dict[str, float]:
    """By direction, power limit times path gain over noise on one antenna: the nodes' mean in dB.

    With subcarriers, the path gain is their mean. A direction in which a receiver has no noise is
    left out.
    """
    budget = link.budget
    parts: dict[str, tuple[Real, Real | float]] = {
        "uplink": (budget.node_power * link.uplink_path_gain, budget.server_noise),
        "downlink": (budget.server_power * link.downlink_path_gain, budget.node_noise),
    }
    return {
        direction: float(10 * np.log10(signal / noise).mean())
        for direction, (signal, noise) in parts.items()
        if np.all(noise)
    }
