"""Differential privacy from the receiver's noise."""

from typing import Any, ClassVar

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.private import PrivateUplink
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio


class Private(Scheme):
    """Nodes lower their power until the server's noise hides them, and epsilon is logged.

    The observer is the server with all its antennas, and neighbours differ in one node's whole
    data. This simulates privacy: it is no secure implementation.

    Args:
        clip_norm: The limit on a gradient's norm, which a run takes from the model's.
        noise_multiplier: The least noise that any node has in a round, as a multiple of the most
            that other data could change its signal.
        delta: The delta at which the worst node's epsilon so far is logged.
    """

    filled_from: ClassVar[dict[str, str]] = PrivateUplink.filled_from

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        clip_norm: float | None = None,
        noise_multiplier: float = 1.0,
        delta: float = 1e-5,
        **settings: Any,
    ) -> None:
        uplink = PrivateUplink(clip_norm, noise_multiplier, delta)
        super().__init__(uplink=uplink, downlink="analog", radio=radio, **settings)

    def check_stages(self) -> None:
        if not isinstance(self.uplink, PrivateUplink):
            raise InputError(
                f"`uplink` {type(self.uplink).__name__} keeps no privacy account, so it cannot "
                "replace that of `aggregator` Private."
            )
        super().check_stages()
