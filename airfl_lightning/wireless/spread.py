"""Dealing a vector's entries out to subcarriers, and joining what the links return."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class Spread:
    """Symbol i goes to subcarrier i mod M. A short vector leaves the last subcarriers idle.

    Attributes:
        sizes: How many entries each subcarrier in use carries.

    Example:
        >>> [part.tolist() for part in Spread(7, 2, packed=True).split(torch.arange(7))]
        [[0, 1, 4, 5], [2, 3, 6]]
    """

    def __init__(
        self, size: int, subcarriers: int, packed: bool, device: torch.device | None = None
    ) -> None:
        owners = np.arange(size if subcarriers > 1 else 0) // (2 if packed else 1) % subcarriers
        self.sizes: list[int] = np.bincount(owners).tolist() or [size]
        if len(self.sizes) > 1:
            self._owners = torch.tensor(owners, device=device)
            self._order = torch.tensor(np.argsort(owners, kind="stable"), device=device)

    def split(self, values: Tensor) -> list[Tensor]:
        """Each subcarrier's entries of the last axis."""
        if len(self.sizes) == 1:
            return [values]
        return [values.index_select(-1, columns) for columns in self._order.split(self.sizes)]

    def interleave(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`. A part without rows stands for all rows."""
        if len(parts) == 1:
            return parts[0]
        rows = max(part.shape[:-1] for part in parts)
        joined = torch.cat([part.expand(*rows, -1) for part in parts], dim=-1)
        return torch.empty_like(joined).index_copy_(-1, self._order, joined)

    def per_entry(self, figures: Tensor, columns: slice = slice(None)) -> Tensor:
        """A figure for each subcarrier `[..., M]`, as a factor for these entries of a vector."""
        return figures if len(self.sizes) == 1 else figures[..., self._owners[columns]]

    def mean(self, figures: Sequence[Any]) -> Any:
        """The mean of a figure for each subcarrier, weighted by their entries."""
        total = sum(self.sizes)
        return sum(part * (size / total) for part, size in zip(figures, self.sizes, strict=True))

    def join(self, parts: Sequence[Transfer]) -> Transfer:
        """The whole vector, with whatever all the subcarriers know of their errors."""
        if len(parts) == 1:
            return parts[0]
        merge: tuple[Any, ...] = (self.interleave, self._mean_error, self.mean, self.interleave)
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        joined: list[Any] = [
            None if any(value is None for value in field) else how(field)
            for how, field in zip(merge, fields, strict=True)
        ]
        return Transfer(*joined)

    def _mean_error(self, errors: Sequence[ExpectedError]) -> ExpectedError:
        causes = zip(*(vars(error).values() for error in errors), strict=True)
        return ExpectedError(*map(self.mean, causes))


#: A run asks for the same one or two in every round.
spread = lru_cache(maxsize=4)(Spread)
