"""Dealing a vector's entries out to subcarriers, and joining what the links return."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Transfer
from airfl_lightning.wireless.transceivers import ExpectedError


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
        self.sizes = [size]
        if subcarriers > 1:
            owners = np.arange(size) // (2 if packed else 1) % subcarriers
            self.sizes = np.bincount(owners).tolist()
            self._order = torch.tensor(np.argsort(owners, kind="stable"), device=device)

    def split(self, values: Tensor) -> list[Tensor]:
        """Each subcarrier's entries of the last axis."""
        if len(self.sizes) == 1:
            return [values]
        return [values.index_select(-1, columns) for columns in self._order.split(self.sizes)]

    def join(self, parts: Sequence[Transfer]) -> Transfer:
        """The whole vector, with the subcarriers' errors weighted by their entries."""
        if len(parts) == 1:
            return parts[0]
        fields = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
        known = {name: all(x is not None for x in given) for name, given in fields.items()}
        error = None
        if known["error"]:
            causes = zip(*(vars(error).values() for error in fields["error"]), strict=True)
            error = ExpectedError(*map(self._mean, causes))
        return Transfer(
            self._interleave(fields["values"]),
            error,
            self._mean(fields["measured"]) if known["measured"] else None,
            self._interleave(fields["server_estimate"]) if known["server_estimate"] else None,
        )

    def _mean(self, parts: Sequence[Any]) -> Any:
        total = sum(self.sizes)
        return sum(part * (size / total) for part, size in zip(parts, self.sizes, strict=True))

    def _interleave(self, parts: Sequence[Tensor]) -> Tensor:
        rows = max(part.shape[:-1] for part in parts)
        joined = torch.cat([part.expand(*rows, -1) for part in parts], dim=-1)
        return torch.empty_like(joined).index_copy_(-1, self._order, joined)


#: A run asks for the same one or two in every round.
spread = lru_cache(maxsize=4)(Spread)
