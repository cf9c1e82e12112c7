"""Unbiased rounding for digital links, and the bits that a rounded vector takes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.wireless.noise import NoiseRows


def check_bits(bits: int) -> None:
    """Refuse a resolution that single precision could not hold."""
    check_count("bits", bits)
    check_number("bits", bits, at_most=16)


def quantise_(rows: Tensor, ends: Tensor, bits: int, dither: NoiseRows, total_rows: int) -> Tensor:
    """Round each row in place, at random and without bias, to 2^bits levels between its `ends`.

    Returns each row's expected squared error per entry.
    """
    low, high = ends[:, :1], ends[:, 1:]
    top = 2**bits - 1
    step = (high - low) / top
    variance = torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
    for columns in column_chunks(rows, total_rows):
        position = ((rows[:, columns] - low) / torch.where(step > 0, step, 1)).clamp_(0, top)
        below = position.floor()
        fraction = position - below
        variance += (fraction * (1 - fraction)).sum(dim=1)
        rows[:, columns] = low + step * (below + (dither.uniform(fraction) < fraction))
    return variance * step[:, 0].double() ** 2 / rows.shape[1]


def digitise_(
    rows: Tensor,
    bits: int,
    dither: NoiseRows,
    total_rows: int,
    coded: bool,
    tell: Callable[[Tensor], Real],
) -> tuple[Tensor, Tensor]:
    """Round each row in place for a digital link. Returns `quantise_`'s errors, and its bits.

    `tell` sends each row's least and greatest entry as side information. A `coded` row goes as its
    k entries that are not zero and their positions, if that is no longer. They then take one bit
    each if they have one magnitude, and the zeros stay exact.
    """
    size = rows.shape[1]
    sizes = rows.new_full((len(rows),), bits * size, dtype=torch.float64)
    of_signs, sparse = {}, {}
    for index, row in enumerate(rows if coded else ()):
        zeros = row == 0
        entries = row[~zeros]
        signs = bool((entries.abs() == entries[:1].abs()).all())
        length = len(entries) * (1 if signs else bits) + position_bits(size, len(entries))
        if length <= bits * size:
            sizes[index] = length
            if signs:
                of_signs[index] = row.sign()
            else:
                sparse[index] = zeros
                # The lowest level is rounded without error, and does not widen the range.
                row.masked_fill_(zeros, entries.min())
    ends = rows.new_tensor(tell(torch.stack([rows.amin(dim=1), rows.amax(dim=1)], dim=1)))
    variances = quantise_(rows, ends, bits, dither, total_rows)
    for index, signed in of_signs.items():
        rows[index], variances[index] = signed * ends[index].abs().max(), 0
    for index, zeros in sparse.items():
        rows[index].masked_fill_(zeros, 0)
    return variances, sizes


def position_bits(size: int, count: int) -> float:
    """The bits that name `count` of `size` positions: log2 of the binomial coefficient.

    >>> round(position_bits(8, 1), 9)
    3.0
    """
    nats = math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)
    return nats / math.log(2)
