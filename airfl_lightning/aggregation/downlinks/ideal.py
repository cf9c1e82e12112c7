"""The downlink without a channel."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class IdealBroadcast(Broadcast):
    """Every node gets the server's vector unchanged.

    Unless the uplink is ideal too, it is charged as an analog broadcast of the vector, so that
    schemes which share it differ in their uplinks alone.
    """

    uses = ()
    unused_options = ("radio.node_noise_dbw",)
    drifts = False
    per_band = False
    in_place = True

    def send(self, vector: Tensor, context: Context) -> Transfer:
        if context.has_air:
            context.air.charge_downlink(len(vector))
        return Transfer(vector, ExpectedError.common(len(context.weights)))
