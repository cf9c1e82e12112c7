"""How the radio divides its band into subcarriers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError


@dataclass(frozen=True)
class Band:
    """M subcarriers in rising order, with number `M // 2` on the carrier.

    Attributes:
        num_subcarriers: M.
        bandwidth_hz: The width of all M, if it is known. A sample lasts its inverse.
        longest_delay: In samples, what the cyclic prefix leaves for echoes; None for no limit.

    Example:
        >>> Band(4).offsets.tolist()
        [-0.5, -0.25, 0.0, 0.25]
    """

    num_subcarriers: int = 1
    bandwidth_hz: float | None = None
    longest_delay: float | None = None

    @property
    def offsets(self) -> Real:
        """Each subcarrier's distance from the carrier in cycles per sample, `[M]`."""
        return np.fft.fftshift(np.fft.fftfreq(self.num_subcarriers))

    def samples_per_second(self, needed_by: str) -> float:
        """The bandwidth. Without one, the error begins with the words `needed_by`."""
        if self.bandwidth_hz is None:
            raise InputError(f"{needed_by} needs `bandwidth_hz`, which spaces the subcarriers.")
        return self.bandwidth_hz

    def check_echoes(self, cause: str, delay: float) -> None:
        """Refuse echoes that arrive `delay` samples late, if the cyclic prefix is shorter."""
        if self.longest_delay is not None and delay > self.longest_delay:
            raise InputError(
                f"{cause} gives echoes up to {delay:.4g} samples late, but "
                f"`cyclic_prefix_samples`, less any timing offset, covers {self.longest_delay:g}. "
                "Interference between symbols is not simulated."
            )

    def response(self, delays: ArrayLike) -> Complex:
        """The factors `[M, ...]` by which delays `[...]`, in samples, turn each subcarrier."""
        return np.exp(-2j * np.pi * np.multiply.outer(self.offsets, np.asarray(delays)))
