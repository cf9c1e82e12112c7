"""The paper's amplify-and-forward downlink."""

from airfl_lightning.aggregation.stages import Broadcast, LinkContext, Transfer
from airfl_lightning.aggregation.uplinks.analog import Reception


class Relay(Broadcast):
    """The server sends M y, and node k reads a_k (q_k^H M y + n_k), with the design's M and a.

    The server never has the sum as a vector, so nodes decode for themselves.
    """

    relays = True

    def send(self, vector: Reception, context: LinkContext) -> Transfer:
        antennas = vector.antennas
        measured = antennas.relay()
        error = vector.settle()
        return Transfer(antennas.symbols.entries, error, measured, antennas.server_estimate)
