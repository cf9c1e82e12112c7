"""Analog signals for any b, M and a: symbols, the antennas' sum, and reading it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.lockstep import together
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks, complex_like, to_numpy
from airfl_lightning.wireless.air import Air, row_energy
from airfl_lightning.wireless.link import Link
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
        return complex_like(values, self.entries)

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
            row_energy(self.shard.sum(mix @ self.modulate(self.entries[:, columns])))
            for columns in self.chunks
        )
        return float(energy) / self.count


def standardise_(values: Tensor, shard: NodeShard) -> tuple[Real, Real]:
    """Give each row mean zero and unit power, in place. Returns all K means and deviations.

    Subcarriers are standardised together, so side information does not grow with their number.
    """
    group = ("standardise", shard.num_nodes, len(values))
    return together(partial(_standardise_parts_, shard), values, group, waits=True)


def _standardise_parts_(shard: NodeShard, parts: list[Tensor]) -> list[tuple[Real, Real]]:
    if len(parts) == 1:
        return [_standardise_(parts[0], shard)]
    whole = torch.cat(parts, dim=1)
    means, deviations = _standardise_(whole, shard)
    for part, scaled in zip(parts, whole.split([p.shape[1] for p in parts], 1), strict=True):
        part.copy_(scaled)
    return [(means.copy(), deviations.copy()) for _ in parts]


def _standardise_(values: Tensor, shard: NodeShard) -> tuple[Real, Real]:
    statistics = torch.stack(torch.std_mean(values, dim=1, correction=0), dim=1)
    deviations, means = to_numpy(shard.gather(statistics)).T
    values.sub_(statistics[:, 1:])
    if ((np.abs(means) > 1e3 * deviations) & (deviations > 0)).any():
        # The mean's rounding is then a part of the signal's power.
        deviations = to_numpy(shard.gather(row_energy(values) / values.shape[1])) ** 0.5
    # A constant row becomes all zeros: its mean says everything.
    values.div_(values.new_tensor(np.where(deviations > 0, deviations, np.inf)[shard.rows, None]))
    return means, deviations


class Antennas:
    """What the server's antennas receive. It is made as it is read, so no `[N, d]` is ever held.

    Args:
        symbols: What the nodes send.
        design: The transceivers.
        air: The medium.
        wanted: The true global gradient `[d]` less `global_mean`, for measuring errors.
        global_mean: Its mean entry.

    Attributes:
        moments: After `read`, the second moments that `expected_error` takes.
        forwarded_power: After `read`, the power of M y.
        server_estimate: After `read`, the server's own `[d]`, if the design gives it one.
    """

    moments: Tensor
    forwarded_power: Tensor
    server_estimate: Tensor | None

    def __init__(
        self, symbols: Symbols, design: Transceivers, air: Air, wanted: Tensor, global_mean: float
    ) -> None:
        self.symbols, self.design, self.air = symbols, design, air
        self.wanted, self.global_mean = wanted, global_mean

    def relay(self) -> Tensor:
        """Forward M y, and overwrite the nodes' entries with their estimates. Returns as `read`."""
        rows, design = self.symbols.shard.rows, self.design
        return self.read(
            self.air.down, design.receive[rows], design.offsets[rows], self.symbols.entries
        )

    def read(
        self, listen: Callable[[Tensor], Tensor], receive: Complex, offsets: Real, out: Tensor
    ) -> Tensor:
        """Fill `out` with receive * listen(M y) + offset; returns each row's complex error."""
        symbols, design, constant = self.symbols, self.design, self.symbols.constant
        transmit = constant(design.transmit[symbols.shard.rows, None])
        forward, factors = constant(design.forwarding), constant(receive[:, None])
        restored = constant(offsets[:, None]).real
        offset_errors = constant(offsets[:, None] - self.global_mean)

        def inputs(signals: Tensor) -> Tensor:
            conjugate = design.forward_conjugate is not None
            return torch.cat([signals, signals.conj()]) if conjugate else signals

        moments = out.new_zeros((forward.shape[1] + 2,) * 2, dtype=torch.complex128)
        squared_error = out.new_zeros(len(out), dtype=torch.float64)
        energy = out.new_zeros((), dtype=torch.float64)
        server_parts = []
        for columns in symbols.chunks:
            block = symbols.entries[:, columns]
            width = block.shape[1]
            superposed = self.air.superpose(transmit * symbols.modulate(block))
            received = self.air.add_noise(superposed)
            forwarded = forward @ inputs(received)
            estimates = listen(forwarded).mul_(factors)
            torch.add(symbols.demodulate(estimates, width), restored, out=out[:, columns])

            if design.server_combiner is not None:
                combined = constant(design.server_combiner[None].conj()) @ received
                server_parts.append(symbols.demodulate(combined, width)[0] + design.server_offset)
            wanted = symbols.modulate(self.wanted[None, columns])
            unit = symbols.modulate(torch.ones_like(block[:1]))
            basis = torch.cat([inputs(superposed), wanted, unit]).to(torch.complex128)
            moments += basis @ basis.mH
            squared_error += row_energy(estimates.sub_(wanted).addmm_(offset_errors, unit))
            energy += row_energy(forwarded).sum()
        self.moments, self.forwarded_power = moments / symbols.count, energy / symbols.count
        self.server_estimate = torch.cat(server_parts) if server_parts else None
        return squared_error / symbols.count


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
    entries, shard = symbols.entries, symbols.shard
    wanted = shard.sum(torch.tensor(amplitudes[shard.rows]).to(entries) @ entries)
    air = Air(link, shard, seed, round)
    antennas = Antennas(symbols, design, air, wanted, global_mean)
    squared_error = antennas.relay()
    assert air.node_energy is not None
    return Measurements(
        antennas.moments,
        squared_error,
        air.node_energy / symbols.count,
        antennas.forwarded_power,
        antennas.server_estimate,
    )
