"""Votes that count for less, or not at all, where a node is unsure."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context


class Ballot(Codec):
    """Each entry becomes a vote between -1 and 1. With both options at 0, that is its sign.

    Args:
        absent_below: A node abstains on entries of a smaller magnitude.
        full_vote_at: Smaller entries get a part of a vote, in proportion to their magnitude.
    """

    bound = 1.0

    def __init__(self, absent_below: float = 0.0, full_vote_at: float = 0.0) -> None:
        check_number("absent_below", absent_below, at_least=0)
        check_number("full_vote_at", full_vote_at, at_least=0)
        self.absent_below, self.full_vote_at = absent_below, full_vote_at

    def encode(self, values: Tensor, context: Context) -> Tensor:
        values.masked_fill_(values.abs() < self.absent_below, 0)
        return values.div_(self.full_vote_at).clamp_(-1, 1) if self.full_vote_at else values.sign_()
