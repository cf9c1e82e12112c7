"""The server's beams: the one that it sends on, and the power that it hears on one."""

from collections.abc import Callable

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.wireless.beamforming import Beam, Solver, max_min_beamformer


def downlink_beam(downlink: Complex, node_noise: Real, solver: Solver | str) -> Beam:
    """Maximise min_k |q_k^H u|^2 / sigma_k^2."""
    noisy = node_noise > 0
    if not noisy.any():
        return max_min_beamformer(downlink, solver)
    # A noiseless node still needs some signal to invert, so it counts as a very quiet one.
    noise = np.where(noisy, node_noise, 1e-8 * node_noise[noisy].min())
    return max_min_beamformer(downlink / np.sqrt(noise)[:, None], solver)


def received_power(
    uplink: Complex,
    server_noise: float,
    mean_square: Callable[[Complex | Real], float],
    beam: Complex,
    transmit: Complex,
    real: bool = False,
) -> float:
    """E|v^H y|^2 over the true channels `uplink`, or with `real` that of its real part.

    `mean_square` gives the power of sum_k c_k s_k for coefficients c.
    """
    arriving = (uplink @ beam.conj()) * transmit
    noise = server_noise * float(np.vdot(beam, beam).real)
    return mean_square(arriving.real) + noise / 2 if real else mean_square(arriving) + noise
