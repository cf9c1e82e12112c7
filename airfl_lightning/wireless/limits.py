"""The power limits that a design must keep beyond those of each round's factors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.wireless.radio import LinkBudget
from airfl_lightning.wireless.transceivers import Transceivers, expected_server_power

#: Relative slack on a power limit, for the rounding of single-precision signals.
POWER_TOLERANCE = 1e-3

_STAKES = np.array([0.03, 0.3, 0.9])[:, None]
_FALSE_ALARMS = 1e-6


def forwarding_fault(
    design: Transceivers, uplink: Complex, budget: LinkBudget, moments: Complex
) -> str | None:
    """How forwarding breaks the server's limit, in the mean over its noise, if it does."""
    power, limit = expected_server_power(design, budget, moments), budget.server_power
    if power <= limit * (1 + POWER_TOLERANCE):
        return None
    # When the nodes' signals cancel, what is left of their sum is mostly rounding.
    incoherent = np.abs(design.transmit) @ np.linalg.norm(uplink, axis=1)
    rounding = 1e-6 * incoherent * np.linalg.norm(design.forwarding)
    if np.sqrt(power) <= np.sqrt(limit * (1 + POWER_TOLERANCE)) + rounding:
        return None
    return f"has the server send {power:.4g} W of {limit:.4g} W allowed"


def mean_power_fault(
    power: Real,
    limits: Real,
    record: dict[str, Any],
    ids: ArrayLike | None = None,
    population: int = 0,
) -> str | None:
    """How the nodes' powers so far pass their limits by more than fading explains, if they do.

    Each round multiplies a bet's wealth by 1 + stake (power / limit - 1). If the mean keeps the
    limit, the wealth ever reaches W with a chance of at most 1 / W (Ville's inequality), however
    the power is spread. There are bets on each node, and on the nodes' mean.

    Args:
        power: This round's, for each node.
        limits: The limits on their means.
        record: Holds the wealth and the sums between rounds.
        ids: With a sampler, who the nodes are.
        population: With a sampler, the number of all nodes.
    """
    ratios = power / limits
    ratios = np.append(ratios, ratios.mean())
    nodes = population or len(power)
    columns = np.append(ids if population and ids is not None else np.arange(nodes), nodes)
    if np.shape(record.get("ratios", 0)) != (nodes + 1,):
        zeros = np.zeros(nodes + 1)
        record.update(rounds=0, ratios=zeros, wealth=_STAKES * zeros)
    record["rounds"] = record["rounds"] + np.bincount(columns)
    record["ratios"][columns] += ratios
    record["wealth"][:, columns] += np.log1p(_STAKES * (ratios - 1))
    bets = len(_STAKES) * np.append(np.full(len(power), nodes), 1)
    is_over = (record["wealth"][:, columns] > np.log(bets / _FALSE_ALARMS)).any(axis=0)
    for node in columns[is_over][::-1]:
        who = "the nodes" if node == nodes else f"node {node}"
        mean = record["ratios"][node] / record["rounds"][node]
        return (
            f"has had {who} send {mean:.3g} times the power "
            "allowed, on average so far. That is more than fading explains: `peak_to_average` "
            "lifts the limit on a single round, not the limit on the mean"
        )
    return None
