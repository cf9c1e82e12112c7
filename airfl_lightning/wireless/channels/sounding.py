"""What the radios bring to a round's channels, and what they learn of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from airfl_lightning.core.arrays import Complex, Mask, Real
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.channels.band import Band

if TYPE_CHECKING:
    from airfl_lightning.wireless.channels.base import Channels
    from airfl_lightning.wireless.radio import LinkBudget


class Estimated(NamedTuple):
    """One subcarrier's true channels, and the estimates `[K, N]` of both directions."""

    channels: "Channels"
    uplink: Complex
    downlink: Complex


@dataclass(frozen=True)
class Sounding:
    """A request for one round's channels and their estimates.

    Attributes:
        csi_error: The variance of an estimate's error, relative to the path gain.
        available: Which nodes can send, `[K]`.
        budget: The powers. Like `available`, it concerns only a model that steers its channels.
        weights: The nodes' shares of the global gradient, `[K]`, for such a model. None if equal.
    """

    num_nodes: int
    num_antennas: int
    seed: int
    round: int
    band: Band
    csi_error: float
    available: Mask
    budget: "LinkBudget"
    weights: Real | None = None

    def estimate(self, subcarriers: Sequence["Channels"]) -> list[Estimated]:
        """Add independent CN(0, csi_error * path gain) to each entry on each subcarrier.

        The true channels are the same whatever the error. Reciprocal links share one estimate.
        """
        if self.csi_error == 0:
            return [Estimated(true, true.uplink, true.downlink) for true in subcarriers]
        stream = Stream.SUBCARRIER_ESTIMATE if len(subcarriers) > 1 else Stream.CHANNEL_ESTIMATE
        rng = generator(self.seed, stream, self.round)
        errors = complex_normal(rng, len(subcarriers), 2, self.num_nodes, self.num_antennas)
        return [
            Estimated(
                true,
                true.uplink + self.deviation(true.uplink_path_gain) * up,
                true.downlink
                + self.deviation(true.downlink_path_gain)
                * (up.conj() if true.reciprocal else down),
            )
            for true, (up, down) in zip(subcarriers, errors, strict=True)
        ]

    def deviation(self, path_gain: Real) -> Real:
        """That of an estimate's error, `[K, 1]`."""
        return np.sqrt(self.csi_error * path_gain)[:, None]
