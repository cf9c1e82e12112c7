"""The majority vote."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Server
from airfl_lightning.wireless.context import Context


class Vote(Server):
    """The server keeps the sign of each entry: the majority's, if the nodes sent signs.

    Every weight then moves by the learning rate, which should be small, such as 0.001.
    """

    def update(self, estimate: Tensor, context: Context) -> Tensor:
        return estimate.sign()
