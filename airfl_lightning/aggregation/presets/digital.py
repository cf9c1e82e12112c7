"""Digital orthogonal access with quantised gradients."""

from airfl_lightning.aggregation.downlinks.digital import DigitalBroadcast
from airfl_lightning.aggregation.quantiser import quantise_
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.digital import DigitalUplink
from airfl_lightning.wireless import ChannelModel, Radio, Solver

__all__ = ["Digital", "quantise_"]


class Digital(Scheme):
    """Nodes take turns to send quantised gradients; the server broadcasts their quantised mean.

    Every link is error-free at the Shannon rate of its channel, so fading costs airtime.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        solver: The solver for the broadcast beam.
        seed: Selects placement, fading and rounding.
        bits: Bits for each entry, in both directions.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        bits: int = 4,
    ) -> None:
        super().__init__(uplink=DigitalUplink(bits), downlink=DigitalBroadcast(bits))
        self.configure(radio=radio, channel=channel, solver=solver, seed=seed)

    @property
    def bits(self) -> int:
        """The resolution of its digital links."""
        return int(getattr(self.uplink, "bits", 0) or getattr(self.downlink, "bits", 0))

    @bits.setter
    def bits(self, bits: int) -> None:
        self.configure(uplink=DigitalUplink(bits), downlink=DigitalBroadcast(bits))
