"""The downlink without a channel."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Broadcast, LinkContext, Transfer
from airfl_lightning.wireless.transceivers import ExpectedError


class IdealBroadcast(Broadcast):
    """Every node gets the server's vector unchanged.

    After an analog uplink it is charged what relaying would cost, so that only its errors differ.
    """

    uses = ()
    unused_options = ("radio.node_noise_dbw",)
    drifts = False
    per_band = False

    def send(self, vector: Tensor, context: LinkContext) -> Transfer:
        if context.has_air:
            context.air.charge_as_relayed()
        return Transfer(vector, ExpectedError.common(len(context.weights)))
