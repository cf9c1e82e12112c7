"""The project's own scheme."""

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import CarryOver, ChannelModel, Radio, Solver


class Tracking(Scheme):
    """Nodes carry their shortfall over on the uplink, and track the server's model on the downlink.

    Airtime, power limits and channel knowledge are the paper's. To change the downlink's options,
    also choose `downlink` tracking.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        solver: The beamforming solver.
        seed: Selects placement, fading and noise.
        pack: Send two real entries in each complex symbol, which halves the airtime.
        shortfall_cost: How much more a shortfall counts than noise of the same power.
        max_debt: The most rounds that a node can owe.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        pack: bool = False,
        shortfall_cost: float = 30.0,
        max_debt: float = 10.0,
    ) -> None:
        super().__init__(design=CarryOver(shortfall_cost, max_debt), downlink="tracking")
        self.configure(radio=radio, channel=channel, solver=solver, seed=seed, pack=pack)
