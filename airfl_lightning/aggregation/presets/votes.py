"""Sign descent with a majority vote in the air."""

from typing import Any

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.energy import EnergyUplink
from airfl_lightning.wireless import Radio


class OneBit(Scheme):
    """Signs add in the air, the server votes, and each node decides the signs that it hears.

    After arXiv 2001.05713, but with any design and a noisy downlink. Every weight moves by the
    learning rate, which should be small, such as 0.001.
    """

    def __init__(self, radio: Radio | None = None, **settings: Any) -> None:
        super().__init__("sign", "analog", "vote", "one_bit", radio=radio, **settings)


class EnergyVote(Scheme):
    """Each sign picks one of two channel uses, and the one with more energy wins the vote.

    After arXiv 2209.04692, but with a noisy one-bit downlink. The uplink needs no channel
    knowledge. Every weight moves by the learning rate, which should be small, such as 0.001.

    Args:
        invert_path_loss: Nodes know their mean path gain, and near ones lower their power by it.
    """

    def __init__(
        self, radio: Radio | None = None, *, invert_path_loss: bool = False, **settings: Any
    ) -> None:
        uplink = EnergyUplink(invert_path_loss)
        super().__init__("sign", uplink, "vote", "one_bit", radio=radio, **settings)
