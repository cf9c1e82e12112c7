"""Digital orthogonal access with quantised gradients."""

from typing import Any

from airfl_lightning.aggregation.downlinks.digital import DigitalBroadcast
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.digital import DigitalUplink
from airfl_lightning.wireless import Radio


class Digital(Scheme):
    """Nodes take turns to send quantised gradients; the server broadcasts their quantised mean.

    Every link is error-free at the Shannon rate of its channel, so fading costs airtime.

    Args:
        bits: Bits for each entry, in both directions.
    """

    def __init__(self, radio: Radio | None = None, *, bits: int = 4, **settings: Any) -> None:
        uplink, downlink = DigitalUplink(bits), DigitalBroadcast(bits)
        channel = settings.pop("channel", None)  # Set last, as in the checksums of stored runs.
        super().__init__(uplink=uplink, downlink=downlink, radio=radio, **settings)
        self.configure(channel=channel)
