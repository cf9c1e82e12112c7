"""Unbiased rounding for digital links."""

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
