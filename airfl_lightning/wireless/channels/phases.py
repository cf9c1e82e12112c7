"""Rules that set a reflecting surface's phases."""

from abc import ABC, abstractmethod

import numpy as np

from airfl_lightning.core.arrays import Complex
from airfl_lightning.wireless.beamforming import max_min_surface


class SurfacePhases(ABC):
    """Chooses the phases for one direction in one round, from its arguments alone."""

    @abstractmethod
    def choose(
        self,
        direct: Complex,
        surface_to_server: Complex,
        node_to_surface: Complex,
        rng: np.random.Generator,
    ) -> Complex:
        """L complex numbers of modulus at most 1, from estimates laid out as for `max_min_surface`.

        The rows are the nodes that take part, each scaled so that equal gains are equal SNRs.
        """


class MaxMinPhases(SurfacePhases):
    """With the server's beam, the phases that serve the weakest node best."""

    def choose(
        self,
        direct: Complex,
        surface_to_server: Complex,
        node_to_surface: Complex,
        rng: np.random.Generator,
    ) -> Complex:
        return max_min_surface(direct, surface_to_server, node_to_surface).phases


class RandomPhases(SurfacePhases):
    """Uniform and independent."""

    def choose(
        self,
        direct: Complex,
        surface_to_server: Complex,
        node_to_surface: Complex,
        rng: np.random.Generator,
    ) -> Complex:
        return np.exp(2j * np.pi * rng.random(surface_to_server.shape[1]))


PHASES: dict[str, type[SurfacePhases]] = {"max-min": MaxMinPhases, "random": RandomPhases}


def rounded(phases: Complex, bits: int) -> Complex:
    """Each turned to the nearest of `2^bits` evenly spaced angles, of which one is zero.

    >>> rounded(np.exp([0.5j, 1j]), bits=2).round(9).tolist()
    [(1+0j), 1j]
    """
    step = 2 * np.pi / 2**bits
    return np.abs(phases) * np.exp(1j * step * np.round(np.angle(phases) / step))
