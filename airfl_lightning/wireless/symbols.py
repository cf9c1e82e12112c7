"""Real vectors as complex symbols of unit power."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks, complex_like, row_energy, row_moments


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
        # Modulation is linear, so the rows are mixed first, in real numbers.
        mix = torch.view_as_real(self.constant(coefficients[self.shard.rows])).T
        energy: Tensor | int = 0
        for columns in column_chunks(self.entries, len(mix)):
            real, imaginary = self.modulate(self.shard.sum(mix @ self.entries[:, columns]))
            energy = energy + row_energy(real.add_(imaginary, alpha=1j)[None])
        return float(energy) / self.count


def standardise_(
    values: Tensor, tell: Callable[..., Real], rows: slice = slice(None)
) -> tuple[Real, Real]:
    """Give each row mean zero and unit power, in place. Returns the means and the deviations.

    Args:
        values: Whole vectors, so that side information does not grow with the subcarriers.
        tell: Carries both numbers to the receiver, as `air.report` does. It may round them.
        rows: Where these vectors stand among those that the receiver hears of.
    """
    deviations, means = row_moments(values)
    told_means = tell(means)
    taken = values.new_tensor(told_means[rows])
    values.sub_(taken[:, None])
    if ((taken != means) | (means.abs() > 1e3 * deviations)).any():
        # The mean's rounding is then a part of the signal's power.
        deviations = (row_energy(values) / values.shape[1]).sqrt()
    told = tell(deviations.double(), round_up=True)
    # A constant row becomes all zeros: its mean says everything.
    values.div_(values.new_tensor(np.where(told > 0, told, np.inf)[rows, None]))
    return told_means, told
