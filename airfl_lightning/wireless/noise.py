"""Random samples made on the signals' device, with one stream for each receiver."""

from collections.abc import Iterable

import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.tensors import column_chunks

__all__ = ["NoiseRows", "column_chunks"]


class NoiseRows:
    """Rows of samples; row i depends on (seed, stream, round, i) alone, not on the other rows."""

    def __init__(
        self, seed: int, stream: Stream, round: int, rows: Iterable[int], device: torch.device
    ) -> None:
        self._generators = [
            torch.Generator(device).manual_seed(integer_seed(seed, stream, round, row))
            if device.type != "meta"
            else None
            for row in rows
        ]

    def complex_normal(self, like: Tensor) -> Tensor:
        """The next CN(0, 1) samples of every row, in the shape and type of `like`."""
        samples = torch.empty_like(like, memory_format=torch.contiguous_format)
        for row, generator in zip(samples, self._generators, strict=True):
            row.normal_(generator=generator)
        return samples

    def uniform(self, like: Tensor) -> Tensor:
        """The next samples from [0, 1) of every row."""
        samples = torch.empty_like(like, memory_format=torch.contiguous_format)
        for row, generator in zip(samples, self._generators, strict=True):
            row.uniform_(generator=generator)
        return samples
