"""Airtime and energy of error-free digital links that run at their Shannon rate."""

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
    beams = link.uplink_estimate / np.linalg.norm(link.uplink_estimate, axis=1, keepdims=True)
    gains = np.abs(np.sum(beams.conj() * link.channels.uplink, axis=1)) ** 2
    power = link.budget.node_power
    uses = link.available * bits / _rate(power * gains, link.budget.server_noise)
    return Cost(float(uses.sum()), float(uses @ power))


def broadcast_cost(link: Link, bits: float, solver: Solver | str) -> Cost:
    """The server sends `bits` to all nodes on the max-min beam, at the slowest node's rate."""
    beam = downlink_beam(link.downlink_estimate, link.budget.node_noise, solver).vector
    gains = np.abs(link.channels.downlink.conj() @ beam) ** 2
    uses = bits / float(_rate(link.budget.server_power * gains, link.budget.node_noise).min())
    return Cost(uses, uses * link.budget.server_power)


def _rate(signal_power: Real, noise_power: ArrayLike) -> Real:
    with np.errstate(divide="ignore"):  # Without noise the rate is infinite and the cost zero.
        return np.log1p(signal_power / np.asarray(noise_power)) / np.log(2)
