"""The paper's system, with its own downlink or an ideal one."""

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import ChannelModel, Design, Radio, Solver


class AirComp(Scheme):
    """All nodes send at once, the server forwards the sum, and each node hears its own noise.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        design: The transceiver design; the paper's by default.
        solver: The beamforming solver.
        seed: Selects placement, fading and noise.
        pack: Send two real entries in each complex symbol, which halves the airtime.
    """

    #: Whether nodes receive different estimates, so that their replicas move apart.
    drifts = True
    _downlink = "relay"

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        design: Design | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        pack: bool = False,
    ) -> None:
        super().__init__(uplink="analog", downlink=self._downlink, radio=radio, channel=channel)
        self.configure(design=design, solver=solver, seed=seed, pack=pack)


class IdealDownlink(AirComp):
    """The same uplink, but every node gets the server's estimate unchanged.

    The downlink is charged the same airtime and power as a real one.
    """

    drifts = False
    _downlink = "ideal"
