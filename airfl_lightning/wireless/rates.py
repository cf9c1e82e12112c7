"""Airtime and energy of error-free digital links that run at their Shannon rate.

A code spans the subcarriers, which have equal power and each their own beam.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.designs.problem import downlink_beam
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.transceivers import Real


@dataclass(frozen=True)
class Cost:
    """Complex channel uses, and energy in watts times channel uses."""

    channel_uses: float
    energy: float


def upload_cost(link: Link, bits: float | Real) -> Cost:
    """Each available node sends `bits` in a slot of its own, to a matched receive beam.

    `bits` is one number, or one for each node.
    """
    bands = _distinct(link)
    estimates = np.stack([band.uplink_estimate for band in bands])
    true = np.stack([band.channels.uplink for band in bands])
    beams = estimates / np.linalg.norm(estimates, axis=2, keepdims=True)
    gains = np.abs(np.sum(beams.conj() * true, axis=2)) ** 2
    power = link.budget.node_power
    uses = link.available * bits / _rate(power * gains, link.budget.server_noise)
    return Cost(float(uses.sum()), float(uses @ power))


def broadcast_cost(link: Link, bits: float, solver: Solver | str) -> Cost:
    """The server sends `bits` to all nodes on the max-min beam, at the slowest node's rate."""
    bands = _distinct(link)
    estimates = np.stack([band.downlink_estimate for band in bands])
    true = np.stack([band.channels.downlink for band in bands])
    beams = downlink_beam(estimates, link.budget.node_noise, solver).vector
    gains = np.abs(true.conj() @ beams[:, :, None])[:, :, 0] ** 2
    uses = bits / float(_rate(link.budget.server_power * gains, link.budget.node_noise).min())
    return Cost(uses, uses * link.budget.server_power)


def _distinct(link: Link) -> tuple[Link, ...]:
    bands = link.bands
    return bands[:1] if all(band is bands[0] for band in bands) else bands


def _rate(signal_power: Real, noise_power: ArrayLike) -> Real:
    """Each node's bits per channel use, from powers `[subcarrier, node]`."""
    with np.errstate(divide="ignore"):  # Without noise the rate is infinite and the cost zero.
        return np.log1p(signal_power / np.asarray(noise_power)).mean(axis=0) / np.log(2)
