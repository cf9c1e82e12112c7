"""The Shannon rates of error-free digital links.

A code spans the subcarriers, which have equal power and each their own beam.
"""

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Real
from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.beams import downlink_beam
from airfl_lightning.wireless.link import Conditions


def upload_rates(conditions: Conditions) -> Real:
    """Each node's bits per channel use, in a slot of its own and to a matched receive beam."""
    link, oracle = conditions
    estimates = np.stack([band._uplink for band in link.bands])
    true = np.stack([channels.uplink for channels in oracle.bands])
    beams = estimates / np.linalg.norm(estimates, axis=2, keepdims=True)
    gains = np.abs(np.sum(beams.conj() * true, axis=2)) ** 2
    noise: float | Real = link.budget.server_noise
    if jamming := [band.jamming for band in oracle.bands if band.jamming is not None]:
        noise = noise + np.abs(np.sum(beams.conj() * np.stack(jamming)[:, None], axis=2)) ** 2
    return _rate(link.budget.node_power * gains, noise)


def broadcast_rate(conditions: Conditions, solver: Solver | str) -> float:
    """The slowest node's bits per channel use, on the max-min beam."""
    link, oracle = conditions
    count = 1 if all(band is link.bands[0] for band in link.bands) else None  # A flat band.
    estimates = np.stack([band._downlink for band in link.bands[:count]])
    true = np.stack([channels.downlink for channels in oracle.bands[:count]])
    beams = downlink_beam(estimates, link.budget.node_noise, solver).vector
    gains = np.abs(true.conj() @ beams[:, :, None])[:, :, 0] ** 2
    return float(_rate(link.budget.server_power * gains, link.budget.node_noise).min())


def _rate(signal_power: Real, noise_power: ArrayLike) -> Real:
    """Each node's bits per channel use, from powers `[subcarrier, node]`."""
    with np.errstate(divide="ignore"):  # Without noise the rate is infinite and the cost zero.
        return np.log1p(signal_power / np.asarray(noise_power)).mean(axis=0) / np.log(2)
