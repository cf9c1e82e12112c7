"""Unbiased rounding for digital links, and the bits that a rounded vector takes."""

import math

import torch
from torch import Tensor

from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.wireless.noise import NoiseRows


def check_bits(bits: int) -> None:
    """Refuse a resolution that single precision could not hold."""
    check_count("bits", bits)
    check_number("bits", bits, at_most=16)


def quantise_(rows: Tensor, bits: int, dither: NoiseRows, total_rows: int) -> Tensor:
    """Round each row in place, at random and without bias, to 2^bits levels across its range.

    Returns each row's expected squared error per entry.
    """
    low, high = rows.amin(dim=1, keepdim=True), rows.amax(dim=1, keepdim=True)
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
    rows: Tensor, bits: int, dither: NoiseRows, total_rows: int, coded: bool
) -> tuple[Tensor, Tensor]:
    """Round each row in place for a digital link. Returns `quantise_`'s errors, and its bits.

    A `coded` row goes as its k entries that are not zero and their positions, if that is no
    longer. They then take one bit each if they have one magnitude, and the zeros stay exact.
    """
    size = rows.shape[1]
    sizes = rows.new_full((len(rows),), bits * size, dtype=torch.float64)
    exact = []
    for index, row in enumerate(rows if coded else ()):
        zeros = row == 0
        entries = row[~zeros]
        signs = bool((entries.abs() == entries[:1].abs()).all())
        length = len(entries) * (1 if signs else bits) + position_bits(size, len(entries))
        if length <= bits * size:
            sizes[index] = length
            mask, values = (torch.ones_like(zeros), row.clone()) if signs else (zeros, 0)
            exact.append((row, mask, values))
            # The lowest level is rounded without error, and does not widen the range.
            row.masked_fill_(mask, 0 if signs else entries.min())
    variances = quantise_(rows, bits, dither, total_rows)
    for row, mask, values in exact:
        row[mask] = values
    return variances, sizes


def position_bits(size: int, count: int) -> float:
    """The bits that name `count` of `size` positions: log2 of the binomial coefficient.

    >>> round(position_bits(8, 1), 9)
    3.0
    """
    nats = math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)
    return nats / math.log(2)
