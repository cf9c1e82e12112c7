"""Aggregation that withstands Byzantine nodes."""

from typing import Any

from airfl_lightning.aggregation.groupings import RandomGroups
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import Radio


class Robust(Scheme):
    """Random groups add in the air, each in a slot of its own. The server takes their median.

    After arXiv 2105.10883, but with any design and a noisy downlink. Every slot is charged.

    Args:
        groups: How many. Fewer than half of them may hold an attacker.
    """

    def __init__(self, radio: Radio | None = None, *, groups: int = 10, **settings: Any) -> None:
        stages: dict[str, Any] = {"grouping": RandomGroups(groups), "rule": "median"}
        super().__init__(uplink="analog", downlink="analog", radio=radio, **stages | settings)
