"""The project's own scheme."""

from typing import Any

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import CarryOver, Radio


class Tracking(Scheme):
    """Nodes carry their shortfall over on the uplink, and track the server's model on the downlink.

    Airtime, power limits and channel knowledge are the paper's. To change the downlink's options,
    also choose `downlink` tracking.

    Args:
        shortfall_cost: How much more a shortfall counts than noise of the same power.
        max_debt: The most rounds that a node can owe.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        shortfall_cost: float = 30.0,
        max_debt: float = 10.0,
        **settings: Any,
    ) -> None:
        design = CarryOver(shortfall_cost, max_debt)
        channel = settings.pop("channel", None)  # Set last, as in the checksums of stored runs.
        super().__init__(design=design, downlink="tracking", radio=radio, **settings)
        self.configure(channel=channel)
