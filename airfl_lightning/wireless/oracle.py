"""What only the simulator knows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import Channels

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Oracle:
    """The truth of one round, against which errors are measured.

    Attributes:
        bands: The true channels of each subcarrier. Empty without a radio.
        truth: The true global gradient, or a subcarrier's entries of it. A link gets None if its
            vector is not meant to equal that gradient.
    """

    bands: tuple[Channels, ...] = ()
    truth: "Tensor | None" = None

    @cached_property
    def channels(self) -> Channels:
        """The true channels of a flat link, or of the subcarrier that the stage runs on."""
        if len(self.bands) != 1:
            raise InputError(
                f"There are {len(self.bands)} sets of true channels here, so there is no one "
                "oracle.channels. With subcarriers, read oracle.bands."
            )
        return self.bands[0]

    def distance(self, vector: "Tensor") -> float:
        """A vector's mean squared difference from `truth`."""
        assert self.truth is not None
        return float((vector - self.truth).double().square().mean())
