"""The paper's amplify-and-forward downlink."""

from airfl_lightning.aggregation.downlinks.analog import AnalogBroadcast
from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.aggregation.uplinks.analog import Reception
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer


class Relay(Broadcast):
    """The server sends M y, and node k reads a_k (q_k^H M y + n_k), with the design's M and a.

    The server never has the sum as a vector, so nodes decode for themselves.
    """

    relays = True
    in_place = True

    def for_cohorts(self) -> Broadcast:
        """A new cohort needs the model, which no antenna has heard. The server sends it itself."""
        return AnalogBroadcast() if type(self).send is Relay.send else super().for_cohorts()

    def send(self, vector: Reception, context: Context) -> Transfer:
        return vector.spread.join([antennas.relay() for antennas in vector.bands])
