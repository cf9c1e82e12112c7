"""What a link returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from airfl_lightning.core.errors import SimulationError


@dataclass(frozen=True)
class Transfer:
    """What a link returns in place of a bare tensor, if it knows its expected error.

    `error` and `measured` may be functions of the oracle. The round calls them as soon as the
    link returns, and only if the link's vector is meant to equal `oracle.truth`.

    Attributes:
        values: What arrived.
        error: The `ExpectedError` that this link adds for each of the K nodes.
        measured: Each row's measured error, if that has an imaginary part too.
        server_estimate: The server's own version of a downlink's vector, if it has one.
    """

    values: Tensor
    error: Any = None
    measured: Any = None
    server_estimate: Tensor | None = None


class AirError(SimulationError):
    """A link handed the medium something that it cannot carry. The round adds the link's name."""
