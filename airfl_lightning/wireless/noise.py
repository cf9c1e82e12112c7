"""Random samples made on the signals' device, the same however the receivers are sharded."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from airfl_lightning.core.randomness import Stream, integer_seeds


class NoiseRows:
    """Rows of samples, addressed by (seed, stream, round, row).

    On a CPU each row has a generator of its own. Elsewhere that would be a kernel for each row, so
    one call draws all the rows `among`, and these `rows` are cut from them.

    Args:
        among: The rows of all ranks, if `rows` are one rank's consecutive share of them.
    """

    def __init__(
        self,
        seed: int,
        stream: Stream,
        round: int,
        rows: Iterable[int],
        device: torch.device,
        among: range | None = None,
    ) -> None:
        self._rows = list(rows)
        self._among = self._rows if among is None else among
        self._address, self._device = (seed, stream, (round,)), device
        self._generators: list[torch.Generator | None] = []

    def complex_normal(self, like: Tensor) -> Tensor:
        """The next CN(0, 1) samples of every row, in the shape and type of `like`."""
        return self._draw(Tensor.normal_, like)

    def uniform(self, like: Tensor) -> Tensor:
        """The next samples from [0, 1) of every row."""
        return self._draw(Tensor.uniform_, like)

    def _draw(self, fill: Callable[..., Tensor], like: Tensor) -> Tensor:
        if len(like) != len(self._rows):
            raise ValueError(f"These are {len(self._rows)} rows of noise, not {len(like)}.")
        seeded = self._rows if like.is_cpu else self._among[:1]
        self._generators = self._generators or [
            None if like.is_meta else torch.Generator(self._device).manual_seed(seed)
            for seed in integer_seeds(*self._address, seeded)
        ]
        if like.is_cpu or not self._rows:
            samples = like.new_empty(like.shape)
            for part, generator in zip(samples.unbind(), self._generators, strict=False):
                fill(part, generator=generator)
            return samples
        samples = like.new_empty(len(self._among), *like.shape[1:])
        fill(samples, generator=self._generators[0])
        return samples.narrow(0, self._among.index(self._rows[0]), len(like))
