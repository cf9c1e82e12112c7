"""Estimating channels from noisy and outdated pilots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from airfl_lightning.core.arrays import Complex, Real


@dataclass(frozen=True)
class Pilots:
    """What a receiver has of one direction's channels: heard = the earlier channel + noise.

    Attributes:
        heard: The mean of each pilot's symbols over their amplitude, `[subcarriers, K, N]`.
        noise: The variance of its noise, `[1, K, 1]`: the noise power over the pilot's energy.
        path_gain: The mean of |channel|^2, `[subcarriers, K, 1]`.
        correlation: That of the channel which the pilots met with the one that the data meets.
    """

    heard: Complex
    noise: Real
    path_gain: Real
    correlation: float


class Estimator(ABC):
    """Turns pilots into the estimates that designs and links see.

    Example:
        >>> import numpy as np
        >>> class FlatBand(Estimator):
        ...     def estimate(self, pilots):
        ...         mean = pilots.heard.mean(axis=0, keepdims=True)
        ...         return mean, pilots.noise / len(pilots.heard)
        >>> heard, ones = np.array([1 + 1j, 3 - 1j]).reshape(2, 1, 1), np.ones((1, 1, 1))
        >>> [part.item() for part in FlatBand().estimate(Pilots(heard, ones, ones, 1.0))]
        [(2+0j), 0.5]
    """

    #: Whether its error lowers an estimate's mean power, as under LMMSE. Otherwise it adds to it.
    shrinks: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, pilots: Pilots) -> tuple[Complex, Real]:
        """Estimates `[subcarriers, K, N]`, and their error's variance `[subcarriers, K, 1]`.

        An axis of length one stands for all.
        """


class LMMSE(Estimator):
    """The linear estimate of least squared error, for a receiver that knows the path gains."""

    shrinks = True

    def estimate(self, pilots: Pilots) -> tuple[Complex, Real]:
        gain, correlation = pilots.path_gain, pilots.correlation
        trust = correlation * gain / (gain + pilots.noise)
        return trust * pilots.heard, gain * (1 - correlation * trust)


class LeastSquares(Estimator):
    """Takes what it heard for the channel."""

    def estimate(self, pilots: Pilots) -> tuple[Complex, Real]:
        return pilots.heard, pilots.noise + 2 * (1 - pilots.correlation) * pilots.path_gain


ESTIMATORS: dict[str, type[Estimator]] = {"lmmse": LMMSE, "ls": LeastSquares}
