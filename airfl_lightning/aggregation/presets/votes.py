"""Sign descent with a majority vote in the air."""

from typing import Any

from airfl_lightning.aggregation.codecs.ballot import Ballot
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.energy import EnergyUplink
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import BroadbandTruncation, Radio


class OneBit(Scheme):
    """Signs add in the air, the server votes, and each node decides the signs that it hears.

    After arXiv 2001.05713, but with any design and a noisy downlink. With `pack`, two signs make
    a 4-QAM symbol. Every weight moves by the learning rate, which should be small, such as 0.001.

    If X of K signs are right and each arrives at an SNR of rho in its dimension, the vote is wrong
    with probability E Q((2 X - K) sqrt(rho)). Votes count by the nodes' weights.

    Args:
        threshold: Truncate: a node stays silent where its small-scale gain, whose mean is 1, is
            lower. The design is then BroadbandTruncation.
    """

    def __init__(
        self, radio: Radio | None = None, *, threshold: float | None = None, **settings: Any
    ) -> None:
        if threshold is not None:
            truncation = BroadbandTruncation(threshold)
            if settings.get("design") is not None:
                raise InputError("`threshold` chooses BroadbandTruncation, so give no `design`.")
            settings["design"] = truncation
        super().__init__("sign", "analog", "vote", "one_bit", radio=radio, **settings)


class EnergyVote(Scheme):
    """Each sign picks one of two channel uses, and the one with more energy wins the vote.

    After arXiv 2209.04692, but with a noisy one-bit downlink. The uplink needs no channel
    knowledge. Every weight moves by the learning rate, which should be small, such as 0.001.

    Args:
        invert_path_loss: Power control: nodes know their mean path gain, and near ones lower their
            power by it. A number between 0 and 1 makes up for that share of it, in decibels.
        absent_below: A node abstains on entries of a smaller magnitude.
        full_vote_at: Smaller entries get a part of a vote, in proportion to their magnitude.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        invert_path_loss: bool | float = False,
        absent_below: float = 0.0,
        full_vote_at: float = 0.0,
        **settings: Any,
    ) -> None:
        codec = Ballot(absent_below, full_vote_at) if absent_below or full_vote_at else "sign"
        uplink = EnergyUplink(invert_path_loss)
        super().__init__(codec, uplink, "vote", "one_bit", radio=radio, **settings)
