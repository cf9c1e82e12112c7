"""Blind federated edge learning."""

from typing import Any, Literal

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.analog import AnalogUplink
from airfl_lightning.wireless import MatchedSum, Radio


class Blind(Scheme):
    """Nodes know no uplink channel, and the server's many antennas make up for it.

    After arXiv 2010.10030, but with a noisy downlink. The nodes' means and the largest
    deviation travel as side information.

    Args:
        normalise: Divide by the measured power of the channels' sum, or as published by its mean
            on rayleigh channels, which is too small where nodes share a line of sight.
        invert_path_loss: Nodes know their mean path gain, and near ones lower their power by it.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        normalise: Literal["measured", "rayleigh"] = "measured",
        invert_path_loss: bool = False,
        **settings: Any,
    ) -> None:
        uplink = AnalogUplink(MatchedSum(normalise, invert_path_loss))
        super().__init__(uplink=uplink, downlink="analog", radio=radio, **settings)
