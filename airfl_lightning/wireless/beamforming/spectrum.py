"""Beams read from a positive semidefinite matrix."""

from typing import NamedTuple

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.randomness import Stream, complex_normal, generator


class Spectrum(NamedTuple):
    """Eigenvalues in rising order, with their vectors as columns. Zeros may be left out."""

    values: Real
    vectors: Complex

    def root_times(self, columns: Complex) -> Complex:
        """The Hermitian square root's product, which does not depend on the vectors' phases."""
        values, vectors = self
        roots = np.sqrt(np.where(values > 1e-14 * values[-1], values, 0.0))
        return (vectors * roots) @ (vectors.conj().T @ columns)

    def leading_beam(self, channels: Complex) -> Complex:
        """The unit leading eigenvector, for channels whose weakest row has norm 1.

        With orthogonal channels it can be ambiguous or miss a node altogether. A fixed blend of all
        eigenvectors, weighted by the roots of their eigenvalues, then stands in for it.
        """
        values, vectors = self
        tied = len(values) > 1 and values[-2] > values[-1] * (1 - 1e-6)
        if not tied and np.abs(channels.conj() @ vectors[:, -1]).min() > 1e-6:
            return vectors[:, -1]
        mixture = complex_normal(generator(0, Stream.SOLVER, 1), len(vectors))
        blend = self.root_times(mixture / np.abs(mixture))
        return blend / np.linalg.norm(blend)
