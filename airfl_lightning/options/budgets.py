"""The `until` options: how much airtime, energy or time a run may spend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from airfl_lightning.core.errors import check_number


@dataclass(frozen=True)
class Until:
    """Budgets. A run ends at the last round that fits all of them, or at --rounds.

    Args:
        channel_uses: End at the last round within this airtime, on both links with overheads.
        uplink_channel_uses: The same for the uplink's airtime alone.
        energy: The same for the energy of the nodes and the server, in W times channel uses.
        uplink_energy: The same for the nodes' energy alone.
        seconds: The same for simulated time. It needs --radio.bandwidth_hz.
    """

    channel_uses: float | None = None
    uplink_channel_uses: float | None = None
    energy: float | None = None
    uplink_energy: float | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for cost, limit in vars(self).items():
            if limit is not None:
                check_number(f"--until.{cost}", limit, above=0)


#: Each budget's option, and the logged total that it limits.
BUDGETS = {f"until.{cost.name}": f"total_{cost.name}" for cost in fields(Until)}


def budgets_of(options: Mapping[str, Any]) -> dict[str, float]:
    """The budgets that are set, by option."""
    return {name: options[name] for name in BUDGETS if options.get(name) is not None}


def lowered_budgets(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """The budgets that would have ended a saved run sooner, in words."""
    before = budgets_of(saved)
    return [
        f"--{name} was {before.get(name, 'not set')}, not {limit}"
        for name, limit in budgets_of(wanted).items()
        if limit < before.get(name, math.inf)
    ]
