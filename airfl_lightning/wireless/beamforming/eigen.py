"""The baseline that maximises the sum of the gains instead of the least."""

import numpy as np

from airfl_lightning.core.arrays import Complex
from airfl_lightning.wireless.beamforming.solver import Solver
from airfl_lightning.wireless.beamforming.spectrum import Spectrum


class Eigen(Solver):
    """The leading eigenvector of the channels' covariance: best on average, not for the worst."""

    def solve(self, channels: Complex) -> Complex:
        """The leading eigenvector of `sum_k g_k g_k^H`."""
        vectors, roots, _ = np.linalg.svd(channels.T, full_matrices=False)
        return Spectrum(roots[::-1] ** 2, vectors[:, ::-1]).leading_beam(channels)
