"""The medium of one round. It carries what links hand it, and counts airtime, energy and power."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks, complex_like, to_numpy
from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.designs.choosing import POWER_TOLERANCE
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.noise import NoiseRows
from airfl_lightning.wireless.rates import Cost, broadcast_cost, upload_cost

_SIGNAL_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class AirError(SimulationError):
    """A link handed the medium something that it cannot carry. The round adds the link's name."""


class Air:
    """Signals are tensors with a column for each channel use, in square roots of watts.

    A power limit holds for the mean over a link's channel uses in the round. Each subcarrier has
    an `Air` of its own, and powers and costs are those of all of them together.

    Attributes:
        solver: The beamforming solver that the user chose.
        pack: Whether analog links put two real entries into a symbol.
        uplink_symbols: Analog channel uses so far; `downlink_symbols` likewise.
        forwarding_power: The power with which the design forwards the antennas' signals, if any.
            That includes noise, so the limit is on its expectation and is checked with the design.
        peak_to_average: By what factor the uplink may pass a limit that it keeps on average.
        figures: What the links report besides, by column. The largest on any subcarrier counts.
    """

    def __init__(
        self,
        link: Link,
        shard: NodeShard,
        seed: int,
        round: int,
        solver: Solver | str = "sca",
        pack: bool = False,
    ) -> None:
        self.link, self.shard, self.solver, self.pack = link, shard, solver, pack
        self.uplink_symbols = self.downlink_symbols = 0
        self.forwarding_power: float | None = None
        self.peak_to_average = 1.0
        self.figures: dict[str, float] = {}
        self.node_energy: Tensor | None = None
        self.server_energy: Tensor | float = 0.0
        self._seed, self._round = seed, round
        self._digital: list[Cost] = []
        self._uploaded = False
        self._node_power: Real | None = None
        self._noise: dict[Stream, NoiseRows] = {}
        self._constants: dict[str, Tensor] = {}
        self._bands: dict[int, Air] = {}
        self._whole = self

    def band(self, index: int) -> "Air":
        """The medium of one subcarrier."""
        if index not in self._bands:
            link = self.link.bands[index]
            air = Air(link, self.shard, self._seed, self._round, self.solver, self.pack)
            air._noise, air._whole = self._noise, self  # A receiver has one stream of noise.
            self._bands[index] = air
        return self._bands[index]

    def up(self, signals: Tensor) -> Tensor:
        """This rank's nodes send `[nodes, n]` at once; the antennas receive `[N, n]`."""
        _check_signals("up", signals, len(self.shard.nodes), "node")
        return self._in_blocks(lambda block: self.add_noise(self.superpose(block)), signals)

    def down(self, signals: Tensor) -> Tensor:
        """The antennas send `[N, n]`; this rank's nodes receive `[nodes, n]`."""
        _check_signals("down", signals, self.link.channels.uplink.shape[1], "antenna")
        return self._in_blocks(self._down, signals)

    def superpose(self, signals: Tensor) -> Tensor:
        """`up` without the noise, for links that work out their expected error."""
        energy = row_energy(signals)
        self.node_energy = energy if self.node_energy is None else self.node_energy + energy
        self.uplink_symbols += signals.shape[1]
        self._node_power = self._whole._node_power = None
        channels = self._constant("h", self.link.channels.uplink[self.shard.rows].T, signals)
        # The channel adds the nodes' signals up, and so does the all-reduce over ranks.
        return self.shard.sum(channels @ signals)

    def add_noise(self, superposed: Tensor) -> Tensor:
        """The antennas' signals with the server's next noise samples."""
        noise = self._samples(Stream.SERVER_NOISE, range(len(superposed)), superposed)
        return superposed.add(noise, alpha=math.sqrt(self.link.budget.server_noise))

    def upload(self, bits: float | Real) -> None:
        """Charge each available node a slot for `bits` (or its own), at its Shannon rate."""
        bits = _checked_bits("upload", bits, ((), (self.shard.num_nodes,)))
        self._uploaded = True
        self._digital.append(upload_cost(self.link, bits))

    def broadcast(self, bits: float) -> None:
        """Charge the server for `bits` to all nodes, at the slowest one's Shannon rate."""
        bits = float(_checked_bits("broadcast", bits, ((),)))
        self._digital.append(broadcast_cost(self.link, bits, self.solver))

    def charge_downlink(self, entries: int) -> None:
        """Charge an analog broadcast without sending it: at the forwarding's power, or in full."""
        symbols = math.ceil(entries / 2) if self.pack else entries
        forwarding = [air for air in self._parts if air.forwarding_power is not None]
        power = self.link.budget.server_power
        if forwarding:
            powers = [air.forwarding_power or 0.0 for air in forwarding]
            power = float(np.average(powers, weights=[air.uplink_symbols for air in forwarding]))
        self.downlink_symbols += symbols
        self.server_energy += symbols * power

    @property
    def transfers(self) -> int:
        """A count that grows whenever anything is sent."""
        symbols = self._total("uplink_symbols") + self._total("downlink_symbols")
        return int(symbols) + sum(len(air._digital) for air in self._parts)

    @property
    def has_analog_uplink(self) -> bool:
        """Whether the nodes have sent any signals."""
        return any(air.uplink_symbols for air in self._parts)

    @property
    def node_power(self) -> Real:
        """All K nodes' mean power over the analog uplink so far."""
        if not self.has_analog_uplink:
            return np.zeros(self.shard.num_nodes)
        if self._node_power is None:
            energy = self.shard.gather(self._total("node_energy"))
            self._node_power = to_numpy(energy) / self._total("uplink_symbols")
        return self._node_power

    @property
    def server_power(self) -> float:
        """The server's mean power over the analog downlink."""
        energy, symbols = self._total("server_energy"), self._total("downlink_symbols")
        return float(energy) / max(int(symbols), 1)

    def uplink_fault(self) -> str | None:
        """How the nodes' signals broke a limit, if they did."""
        peak = max(air.peak_to_average for air in self._parts)
        limits = peak * self.link.budget.node_power * self.link.available
        for node in np.flatnonzero(~(self.node_power <= limits * (1 + POWER_TOLERANCE))):
            if not self.link.available[node]:
                return f"has node {node} send, but it has dropped out: see `link.available`"
            power = self.node_power[node]
            return f"has node {node} send {power:.4g} W of {limits[node]:.4g} W allowed"
        return None

    def downlink_fault(self) -> str | None:
        """How the server's own signals broke its limit, if they did."""
        limit = self.link.budget.server_power
        if self.server_power <= limit * (1 + POWER_TOLERANCE):
            return None
        return f"has the server send {self.server_power:.4g} W of {limit:.4g} W allowed"

    def costs(self) -> dict[str, float]:
        """The round's airtime, energy and powers, by column."""
        power, parts = self.node_power, self._parts
        up, down = self._total("uplink_symbols"), self._total("downlink_symbols")
        uploaded = any(air._uploaded for air in parts)
        figures = {
            "channel_uses": up + down,
            "energy": up * power.sum() + float(self._total("server_energy")),
        }
        for cost in (cost for air in parts for cost in air._digital):
            figures["channel_uses"] += cost.channel_uses
            figures["energy"] += cost.energy
        if up or uploaded:
            figures["senders"] = np.count_nonzero(self.link.available if uploaded else power)
        if up:
            figures |= {"node_power_mean_w": power.mean(), "node_power_max_w": power.max()}
        if down:
            figures["server_power_w"] = self.server_power
        for name in dict.fromkeys(name for air in parts for name in air.figures):
            figures[name] = max(air.figures[name] for air in parts if name in air.figures)
        return figures

    @property
    def _parts(self) -> list["Air"]:
        return [self, *self._bands.values()]

    def _total(self, name: str) -> Any:
        amounts = (getattr(air, name) for air in self._parts)
        return sum(amount for amount in amounts if amount is not None)

    def _down(self, signals: Tensor) -> Tensor:
        rows, link = self.shard.rows, self.link
        self.server_energy = self.server_energy + row_energy(signals).sum()
        self.downlink_symbols += signals.shape[1]
        channels = self._constant("q", link.channels.downlink[rows].conj(), signals)
        amplitude = self._constant("sigma", np.sqrt(link.budget.node_noise[rows, None]), signals)
        like = signals[:1].expand(len(channels), -1)
        heard = self._samples(Stream.NODE_NOISE, self.shard.nodes, like).mul_(amplitude)
        return heard.addmm_(channels, signals)

    def _in_blocks(self, carry: Callable[[Tensor], Tensor], signals: Tensor) -> Tensor:
        signals = signals.to(signals.dtype.to_complex())
        chunks = column_chunks(signals, max(self.link.channels.uplink.shape))
        if len(chunks) == 1:
            return carry(signals)
        return torch.cat([carry(signals[:, columns]) for columns in chunks], dim=1)

    def _samples(self, stream: Stream, rows: range, like: Tensor) -> Tensor:
        if stream not in self._noise:
            among = range(self.shard.num_nodes) if stream == Stream.NODE_NOISE else rows
            self._noise[stream] = NoiseRows(
                self._seed, stream, self._round, rows, like.device, among
            )
        return self._noise[stream].complex_normal(like)

    def _constant(self, name: str, values: ArrayLike, like: Tensor) -> Tensor:
        if name not in self._constants:
            self._constants[name] = complex_like(values, like)
        return self._constants[name].to(like.dtype)


def _check_signals(method: str, signals: Any, rows: int, sender: str) -> None:
    is_signal = isinstance(signals, Tensor) and signals.dtype in _SIGNAL_TYPES
    if not is_signal or signals.ndim != 2 or len(signals) != rows or not signals.numel():
        kind = signals.dtype if isinstance(signals, Tensor) else type(signals).__name__
        raise AirError(
            f"gives air.{method} a {kind} of shape {list(getattr(signals, 'shape', ()))}, not a "
            f"real or complex tensor [{rows}, n] with a row for each {sender}"
        )


def _checked_bits(method: str, bits: Any, shapes: tuple[tuple[int, ...], ...]) -> Real:
    counts = to_numpy(bits) if isinstance(bits, Tensor) else np.asarray(bits, dtype=np.float64)
    if counts.shape not in shapes or not (np.isfinite(counts) & (counts >= 0)).all():
        each = f", or one for each of all {shapes[-1][0]} nodes" if shapes[-1] else ""
        raise AirError(f"gives air.{method} {counts} bits, not one count of at least 0{each}")
    return counts


def row_energy(signals: Tensor) -> Tensor:
    """Each row's sum of squared magnitudes. Squares can leave the range of single precision."""
    parts = (
        torch.view_as_real(signals.resolve_conj()).flatten(1) if signals.is_complex() else signals
    )
    return torch.linalg.vector_norm(parts, dim=1, dtype=torch.float64) ** 2
