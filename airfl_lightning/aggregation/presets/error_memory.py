"""Truncated inversion with a memory, on the paper's downlink."""

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.uplinks.error_memory import ErrorMemoryUplink
from airfl_lightning.wireless import ChannelModel, Radio, Solver


class ErrorMemory(Scheme):
    """Nodes in a deep fade stay silent and send the update later; the server forwards the sum.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        solver: The beamforming solver.
        seed: Selects placement, fading and noise.
        pack: Send two real entries in each complex symbol, which halves the airtime.
        threshold: The small-scale gain, averaged over the antennas, that a node needs to send.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        pack: bool = False,
        threshold: float = 0.1,
    ) -> None:
        super().__init__(uplink=ErrorMemoryUplink(threshold), downlink="relay")
        self.configure(radio=radio, channel=channel, solver=solver, seed=seed, pack=pack)
