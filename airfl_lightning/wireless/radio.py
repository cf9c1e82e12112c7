"""The radios' settings, and the link budget in watts that follows from them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_count, check_number

# Beyond this, signals leave the range of single precision.
_LEVEL_LIMIT_DBW = 300


@dataclass(frozen=True)
class LinkBudget:
    """Power limits and noise powers in watts; the nodes' have shape `[K]`.

    In the paper's symbols: `node_power` P_k, `server_power` P_s, `server_noise` sigma_s^2 on
    each antenna, `node_noise` sigma_k^2.
    """

    node_power: NDArray[np.float64]
    server_power: float
    server_noise: float
    node_noise: NDArray[np.float64]


@dataclass(frozen=True)
class Radio:
    """Antennas, powers and impairments. The defaults are the paper's.

    Args:
        num_antennas: Antennas at the server (N).
        server_power_dbw: The server's limit on mean transmit power.
        node_power_dbw: Each node's limit on mean transmit power: one value, or a list of K.
        server_noise_dbw: Noise power on each server antenna; -inf for none.
        node_noise_dbw: Noise power at each node: one value, or a list of K; -inf for none.
        csi_error: Variance of the channel estimates' error, relative to the path gain.
        dropout: Probability that a node sends nothing in a round. It still listens.
    """

    num_antennas: int = 4
    server_power_dbw: float = 10.0
    node_power_dbw: float | list[float] = 0.0
    server_noise_dbw: float = -50.0
    node_noise_dbw: float | list[float] = -50.0
    csi_error: float = 0.0
    dropout: float = 0.0

    def __post_init__(self) -> None:
        check_count("num_antennas", self.num_antennas)
        limits.ANTENNAS.check("num_antennas", self.num_antennas)
        check_number("csi_error", self.csi_error, at_least=0)
        check_number("dropout", self.dropout, at_least=0, below=1)
        for name in ("server_power_dbw", "node_power_dbw", "server_noise_dbw", "node_noise_dbw"):
            for level in np.ravel(getattr(self, name)).tolist():
                if not ("noise" in name and level == -math.inf):
                    check_number(
                        f"{name}",
                        level,
                        at_least=-_LEVEL_LIMIT_DBW,
                        at_most=_LEVEL_LIMIT_DBW,
                    )

    def budget(self, num_nodes: int) -> LinkBudget:
        """The powers in watts for K nodes."""
        limits.NODES.check("num_nodes", num_nodes)
        return LinkBudget(
            node_power=self._per_node_watts("node_power_dbw", num_nodes),
            server_power=10 ** (self.server_power_dbw / 10),
            server_noise=10 ** (self.server_noise_dbw / 10),
            node_noise=self._per_node_watts("node_noise_dbw", num_nodes),
        )

    def _per_node_watts(self, name: str, num_nodes: int) -> NDArray[np.float64]:
        levels_dbw = np.asarray(getattr(self, name), dtype=np.float64)
        if levels_dbw.shape not in ((), (num_nodes,)):
            raise InputError(
                f"`{name}` lists {levels_dbw.size} values for {num_nodes} nodes: "
                "give one number, or one for each node."
            )
        return np.full(num_nodes, 10 ** (levels_dbw / 10))
