"""What one round has spent: airtime, energy and power."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.wireless.limits import POWER_TOLERANCE
from airfl_lightning.wireless.link import Link

Direction = Literal["uplink", "downlink"]
Purpose = Literal["data", "pilots", "control"]
#: The columns of what a round spends. The first two are the sums, overheads included.
COSTS = (
    *("channel_uses", "energy"),
    *("uplink_channel_uses", "downlink_channel_uses", "uplink_energy", "downlink_energy"),
    "overhead_channel_uses",
)


class Ledger:
    """Airtime is in complex channel uses, and energy in watts times channel uses.

    Attributes:
        entries: A count that grows whenever data is sent.
        forwarding: The energy and length of each block that the design would have forwarded.
        peak_to_average: By what factor the uplink may pass a limit that it keeps on average.
        figures: What the links report besides, by column.
    """

    def __init__(self, link: Link, shard: NodeShard) -> None:
        self._link, self._shard = link, shard
        self.entries = 0
        self.forwarding: list[tuple[Tensor, int]] = []
        self.peak_to_average = 1.0
        self.figures: dict[str, float] = {}
        # For each analog transmission on the uplink: its length, and this rank's nodes' energies.
        self._lengths: list[int] = []
        self._energies: list[Tensor] = []
        self._server_symbols = 0
        self._server_energy: Tensor | float = 0.0
        self._charges: list[tuple[Direction, Purpose, float, float]] = []
        self._nodes: tuple[Real, float] | None = None

    @property
    def transmissions(self) -> int:
        """How many analog transmissions the nodes have begun."""
        return len(self._lengths)

    def nodes_send(self, transmission: int, energies: Tensor, symbols: int) -> None:
        """Add signals to an uplink transmission, which may span subcarriers and several calls."""
        if transmission == len(self._lengths):
            self._lengths.append(symbols)
            self._energies.append(energies)
        else:
            self._lengths[transmission] += symbols
            self._energies[transmission] = self._energies[transmission] + energies
        self.entries, self._nodes = self.entries + 1, None

    def server_sends(self, energy: Tensor | float, symbols: int) -> None:
        """Add analog signals on the downlink."""
        self._server_energy = self._server_energy + energy
        self._server_symbols += symbols
        self.entries += 1

    def charge(self, direction: Direction, purpose: Purpose, uses: float, energy: float) -> None:
        """Add a transfer whose signals are not simulated, and which is sent at the power limit."""
        self._charges.append((direction, purpose, uses, energy))
        self.entries += purpose == "data"

    def add_slot(self, slot: "Ledger", rows: NDArray[np.int64]) -> None:
        """Add what these of the K nodes spent in a slot of their own."""
        for symbols, energies in zip(slot._lengths, slot._energies, strict=True):
            everyone = energies.new_zeros(self._shard.num_nodes)
            everyone[rows] = energies
            self.nodes_send(self.transmissions, everyone[self._shard.rows], symbols)
        self._server_energy = self._server_energy + slot._server_energy
        self._server_symbols += slot._server_symbols
        self._charges += slot._charges
        self.forwarding += slot.forwarding
        self.peak_to_average = slot.peak_to_average
        for column, figure in slot.figures.items():
            self.note(column, figure)

    def note(self, column: str, figure: float) -> None:
        """Log the largest of a figure over the subcarriers and exchanges."""
        self.figures[column] = max(figure, self.figures.get(column, figure))

    @property
    def node_power(self) -> Real:
        """Each of the K nodes' mean power over the transmissions in which it took part."""
        return self._node_totals()[0]

    @property
    def server_power(self) -> float:
        """The server's mean power over the analog downlink."""
        return float(self._server_energy) / max(self._server_symbols, 1)

    def uplink_fault(self) -> str | None:
        """How the nodes' signals broke a limit, if they did."""
        power, available = self.node_power, self._link.available
        limits = self.peak_to_average * self._link.budget.node_power * available
        for node in np.flatnonzero(~(power <= limits * (1 + POWER_TOLERANCE))):
            if not available[node]:
                return f"has node {node} send, but it has dropped out: see `link.available`"
            return f"has node {node} send {power[node]:.4g} W of {limits[node]:.4g} W allowed"
        return None

    def downlink_fault(self) -> str | None:
        """How the server's own signals broke its limit, if they did."""
        power, limit = self.server_power, self._link.budget.server_power
        if power <= limit * (1 + POWER_TOLERANCE):
            return None
        return f"has the server send {power:.4g} W of {limit:.4g} W allowed"

    def spent(self) -> dict[str, float]:
        """The airtime and the energy, by column."""
        charges = [
            ("uplink", "data", sum(self._lengths), self._node_totals()[1]),
            ("downlink", "data", self._server_symbols, float(self._server_energy)),
            *self._charges,
        ]
        spent = dict.fromkeys(COSTS, 0.0)
        for direction, purpose, uses, energy in charges:
            for prefix in ("", f"{direction}_"):
                spent[f"{prefix}channel_uses"] += float(uses)
                spent[f"{prefix}energy"] += float(energy)
            spent["overhead_channel_uses"] += float(uses) * (purpose != "data")
        return spent

    def costs(self) -> dict[str, float]:
        """What was spent, with the powers and the links' other figures."""
        power, figures = self.node_power, self.spent()
        uploaded = any(charge[:2] == ("uplink", "data") for charge in self._charges)
        if self._lengths or uploaded:
            figures["senders"] = float(
                np.count_nonzero(self._link.available if uploaded else power)
            )
        if self._lengths:
            figures |= {"node_power_mean_w": power.mean(), "node_power_max_w": power.max()}
        if self._server_symbols:
            figures["server_power_w"] = self.server_power
        return {name: float(value) for name, value in (figures | self.figures).items()}

    def _node_totals(self) -> tuple[Real, float]:
        """All nodes' powers, and their summed energy."""
        if not self._lengths:
            return np.zeros(self._shard.num_nodes), 0.0
        if self._nodes is None:
            energies = to_numpy(self._shard.gather(torch.stack(self._energies, dim=1)))
            symbols = np.maximum((energies != 0) @ self._lengths, 1)
            self._nodes = energies.sum(axis=1) / symbols, float(energies.sum())
        return self._nodes
