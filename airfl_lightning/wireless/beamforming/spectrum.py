"""Beams read from a positive semidefinite matrix."""

import numpy as np

from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.beamforming.solver import Complex


def square_root(matrix: Complex) -> Complex:
    """The Hermitian square root, which does not depend on the phases of the eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > 1e-14 * values[-1], values, 0.0)
    return (vectors * np.sqrt(values)) @ vectors.conj().T


def leading_beam(matrix: Complex, channels: Complex) -> Complex:
    """The unit leading eigenvector, for channels whose weakest row has norm 1.

    With orthogonal channels it can be ambiguous or miss a node altogether. A fixed blend of all
    eigenvectors, weighted by the roots of their eigenvalues, then stands in for it.
    """
    values, vectors = np.linalg.eigh(matrix)
    tied = len(values) > 1 and values[-2] > values[-1] * (1 - 1e-6)
    if not tied and np.abs(channels.conj() @ vectors[:, -1]).min() > 1e-6:
        return vectors[:, -1]
    mixture = complex_normal(generator(0, Stream.SOLVER, 1), len(values))
    blend = square_root(matrix) @ (mixture / np.abs(mixture))
    return blend / np.linalg.norm(blend)
