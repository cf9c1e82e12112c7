"""The signal path for any b, M and a: symbols, superposition, forwarding and reception."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.noise import NoiseRows, column_chunks
from airfl_lightning.wireless.transceivers import Complex, Real, Transceivers


class Symbols:
    """This rank's standardised gradients `[its nodes, d]`, read as unit-power symbols.

    A symbol carries one entry, or with `packed` two: (first + i second) / sqrt(2).
    """

    def __init__(self, entries: Tensor, shard: NodeShard, packed: bool, num_antennas: int) -> None:
        self.entries = entries
        self.shard = shard
        self.packed = packed
        self.count = math.ceil(entries.shape[1] / 2) if packed else entries.shape[1]
        self.chunks = column_chunks(entries, max(shard.num_nodes, num_antennas))

    def constant(self, values: ArrayLike) -> Tensor:
        """Design values as a complex tensor on the entries' device and in their precision."""
        return torch.tensor(
            np.asarray(values), dtype=self.entries.dtype.to_complex(), device=self.entries.device
        )

    def modulate(self, entries: Tensor) -> Tensor:
        """Real `[rows, width]` to complex symbols."""
        if not self.packed:
            return entries.to(entries.dtype.to_complex())
        padded = torch.nn.functional.pad(entries, (0, entries.shape[1] % 2))
        return torch.complex(padded[:, 0::2], padded[:, 1::2]) / math.sqrt(2)

    def demodulate(self, symbols: Tensor, width: int) -> Tensor:
        """Complex symbols back to real `[rows, width]`."""
        if not self.packed:
            return symbols.real
        return torch.view_as_real(symbols).flatten(1)[:, :width] * math.sqrt(2)

    def mean_square(self, coefficients: Complex | Real) -> float:
        """The power of sum_k coefficient_k s_k over all K nodes, correlations included."""
        mix = self.constant(coefficients[None, self.shard.rows])
        energy = sum(
            _row_energy(self.shard.sum(mix @ self.modulate(self.entries[:, columns])))
            for columns in self.chunks
        )
        return float(energy) / self.count


@dataclass(frozen=True)
class Measurements:
    """Means over the simulated symbols, in double precision on the signals' device.

    Attributes:
        moments: The second moments that `expected_error` takes.
        squared_error: The complex error of each of this rank's nodes.
        node_power: The transmit power of each of this rank's nodes, in watts.
        server_power: The server's transmit power, in watts.
        server_estimate: The server's own real estimate `[d]`, if the design gives it one.
    """

    moments: Tensor
    squared_error: Tensor
    node_power: Tensor
    server_power: Tensor
    server_estimate: Tensor | None


def send(
    symbols: Symbols,
    design: Transceivers,
    link: Link,
    *,
    amplitudes: Real,
    global_mean: float,
    seed: int,
    round: int,
) -> Measurements:
    """Send the symbols up and down, and overwrite their entries with each node's estimate.

    Errors are measured against the global gradient, sum_k amplitude_k s_k + global_mean.
    """
    entries, rows, constant = symbols.entries, symbols.shard.rows, symbols.constant
    antennas, device = len(design.forward), entries.device
    transmit = constant(design.transmit[rows, None])
    uplink = constant(link.channels.uplink[rows].T)
    forward = constant(design.forwarding)
    downlink = constant(link.channels.downlink[rows].conj())
    node_noise_amplitude = constant(np.sqrt(link.budget.node_noise[rows, None]))
    receive = constant(design.receive[rows, None])
    offsets = constant(design.offsets[rows, None]).real
    offset_errors = constant(design.offsets[rows, None] - global_mean)
    wanted_mix = constant(amplitudes[None, rows])
    server_noise = NoiseRows(seed, Stream.SERVER_NOISE, round, range(antennas), device)
    node_noise = NoiseRows(seed, Stream.NODE_NOISE, round, symbols.shard.nodes, device)

    def server_inputs(signals: Tensor) -> Tensor:
        return signals if design.forward_conjugate is None else torch.cat([signals, signals.conj()])

    signal_count = forward.shape[1] + 2
    moments = torch.zeros(signal_count, signal_count, dtype=torch.complex128, device=device)
    squared_error, node_energy = torch.zeros(2, len(entries), dtype=torch.float64, device=device)
    server_energy = torch.zeros((), dtype=torch.float64, device=device)
    server_parts = []
    for columns in symbols.chunks:
        block = entries[:, columns]
        width = block.shape[1]
        plain = symbols.modulate(block)
        sent = transmit * plain
        # The channel adds the nodes' signals up, and so does the all-reduce over ranks.
        sums = symbols.shard.sum(torch.cat([uplink @ sent, wanted_mix @ plain]))
        superposed, wanted = sums[:antennas], sums[antennas]
        received = superposed.add(
            server_noise.complex_normal(superposed), alpha=math.sqrt(link.budget.server_noise)
        )
        forwarded = forward @ server_inputs(received)
        heard = node_noise.complex_normal(plain).mul_(node_noise_amplitude)
        estimates = heard.addmm_(downlink, forwarded).mul_(receive)
        torch.add(symbols.demodulate(estimates, width), offsets, out=block)

        if design.server_combiner is not None:
            combined = constant(design.server_combiner[None].conj()) @ received
            server_parts.append(symbols.demodulate(combined, width)[0] + design.server_offset)
        unit = symbols.modulate(torch.ones_like(block[:1]))
        basis = torch.cat([server_inputs(superposed), wanted[None], unit]).to(torch.complex128)
        moments += basis @ basis.mH
        squared_error += _row_energy(estimates.sub_(wanted).addmm_(offset_errors, unit))
        node_energy += _row_energy(sent)
        server_energy += _row_energy(forwarded).sum()

    return Measurements(
        moments / symbols.count,
        squared_error / symbols.count,
        node_energy / symbols.count,
        server_energy / symbols.count,
        torch.cat(server_parts) if server_parts else None,
    )


def _row_energy(signals: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(signals).flatten(1), dim=1).double() ** 2
