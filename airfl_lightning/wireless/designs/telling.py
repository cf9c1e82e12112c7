"""Telling the nodes their factors, which costs airtime and precision under `control_bits`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.wireless.transceivers import Transceivers

Announce = Callable[..., Any]


def told_transmit(transmit: Complex, announce: Announce, deviations: Real | None = None) -> Complex:
    """The factors b as the nodes learn them: each its own, or one gain for their `deviations`."""
    if deviations is None:
        factors: Complex = announce(transmit.astype(np.complex128))
        return factors
    # For each unit of deviation, so that the rest of a factor is known to its own node.
    peak = float((np.abs(transmit) / np.where(deviations > 0, deviations, np.inf)).max())
    return transmit * (peak and 1 / (peak * announce(1 / peak, round_up=True)))


def told_receive(design: Transceivers, downlink: Complex, announce: Announce) -> Transceivers:
    """The design with a and the offsets as the nodes learn them, for the estimates `downlink`."""
    alike = np.allclose(design.offsets, design.offsets[0], 1e-6, 0)
    offsets = announce(design.offsets[:1] if alike else design.offsets)
    design = replace(design, offsets=np.resize(offsets, len(design.offsets)))
    paths = design.receive[:, None] * (downlink.conj() @ design.forwarding)
    inverts = paths[0].any() and np.allclose(paths, paths[0], 1e-6, 1e-9 * np.abs(paths).max())
    if design.receive.any() and not inverts:
        return replace(design, receive=announce(design.receive.astype(np.complex128)))
    # All invert their own downlinks, so one vector x serves them: a_k = 1 / (q_k^H x).
    common = design.forwarding @ paths[0].conj() / (np.vdot(paths[0], paths[0]) or 1)
    gains = downlink.conj() @ announce(common)
    return replace(design, receive=np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0))
