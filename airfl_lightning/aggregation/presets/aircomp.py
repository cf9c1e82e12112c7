"""The paper's system, with its own downlink or an ideal one."""

from typing import Any

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import Radio


class AirComp(Scheme):
    """All nodes send at once, the server forwards the sum, and each node hears its own noise."""

    def __init__(self, radio: Radio | None = None, **settings: Any) -> None:
        super().__init__(uplink="analog", downlink="relay", radio=radio, **settings)


class IdealDownlink(Scheme):
    """The same uplink, but every node gets the server's estimate unchanged.

    The downlink is charged the same airtime and power as a real one.
    """

    def __init__(self, radio: Radio | None = None, **settings: Any) -> None:
        super().__init__(uplink="analog", downlink="ideal", radio=radio, **settings)
