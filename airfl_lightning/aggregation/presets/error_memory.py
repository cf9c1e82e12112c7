"""Truncated inversion with a memory, on the paper's downlink."""

from typing import Any

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.error_memory import ErrorMemoryUplink
from airfl_lightning.wireless import Radio


class ErrorMemory(Scheme):
    """Nodes in a deep fade stay silent and send the update later; the server forwards the sum.

    Args:
        threshold: The small-scale gain, averaged over the antennas, that a node needs to send.
    """

    def __init__(
        self, radio: Radio | None = None, *, threshold: float = 0.1, **settings: Any
    ) -> None:
        uplink = ErrorMemoryUplink(threshold)
        channel = settings.pop("channel", None)  # Set last, as in the checksums of stored runs.
        super().__init__(uplink=uplink, downlink="relay", radio=radio, **settings)
        self.configure(channel=channel)
