"""What the uplinks that add quantised symbols share."""

import numpy as np
from torch import Tensor

from airfl_lightning.aggregation.stages import Chain
from airfl_lightning.aggregation.uplinks.analog import AnalogUplink
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import UniformForcing
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer


class SumUplink(AnalogUplink):
    """Symbols go over the analog link, and all senders arrive equally strong."""

    can_be_relayed = False

    def check(self, scheme: Chain) -> None:
        if type(self.design) is not UniformForcing:
            raise InputError(
                f"{type(self).__name__} needs every sender to arrive in full, so it takes no "
                f"`design` {type(self.design).__name__}."
            )

    def add(self, symbols: Tensor, context: Context) -> Tensor:
        """The noisy, unweighted sum of the senders' rows, which it overwrites."""
        share = shares(context)[context.shard.rows, None]
        symbols *= symbols.new_tensor(np.divide(1, share, out=0 * share, where=share > 0))
        context.attach(context.air.for_link(None))  # This sum is not meant to be the gradient.
        context.unit_power = False  # That was true of the entries, not of their symbols.
        heard = super().send(symbols, context)
        assert isinstance(heard, Transfer)
        return heard.values


def shares(context: Context) -> Real:
    """Each of the K nodes' weight among those that can send."""
    weights: Real = context.weights * context.link.available
    return weights / (weights.sum() or 1)
