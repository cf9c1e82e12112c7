"""Nodes that send a little late, and a little out of phase, without knowing it."""

from collections.abc import Sequence

import numpy as np

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.channels import Channels
from airfl_lightning.wireless.radio import Radio


def draw_offsets(radio: Radio, num_nodes: int, seed: int, round: int) -> tuple[Real, Real]:
    """Each node's delay in samples and phase error in radians."""
    late, turned = (generator(seed, Stream.SYNCHRONISATION, round, part) for part in range(2))
    return (
        radio.timing_offset_samples * late.random(num_nodes),
        np.radians(radio.phase_error_deg) * turned.standard_normal(num_nodes),
    )


def desynchronised(
    subcarriers: Sequence[Channels], radio: Radio, seed: int, round: int
) -> Sequence[Channels]:
    """The channels that the nodes' signals really meet.

    The downlink stays as it is: a node estimates it with the clock by which it also listens.
    """
    if not (radio.timing_offset_samples or radio.phase_error_deg):
        return subcarriers
    delays, phases = draw_offsets(radio, len(subcarriers[0].uplink), seed, round)
    turns = np.exp(1j * phases)[None]
    if radio.timing_offset_samples:
        turns = turns * radio.band.response(delays)
    uplinks = np.stack([channels.uplink for channels in subcarriers]) * turns[:, :, None]
    uplinks.flags.writeable = False
    originals = list(subcarriers) * (len(uplinks) // len(subcarriers))
    return [
        channels.unchecked(uplink=uplink, reciprocal=False)
        for channels, uplink in zip(originals, uplinks, strict=True)
    ]
