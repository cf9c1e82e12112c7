"""Bringing an aggregator's saved state from an earlier release to today's form."""

from typing import Any

import numpy as np
import torch

from airfl_lightning.core.state import pack, unpack
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.spread import Spread


def current_part(part: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    """One rank's part. Links that now take whole vectors once had state on each subcarrier."""
    if "seats" in part:
        return part
    states = unpack(part["states"], "cpu")
    node_states = {
        key: {name: unpack(value, "cpu") for name, value in store.items()}
        for key, store in part["node_states"].items()
    }
    for role in ("uplink", "downlink"):
        link = members.get(role)
        if link is not None and link.accumulates and not link.per_band:
            for stores, axis in ((states, 0), (node_states, 1)):
                stores[role] = _joined(stores, role, members["aggregator"].pack, axis)
    return part | {
        "states": pack(states),
        "node_states": {
            key: {name: pack(value) for name, value in store.items()}
            for key, store in node_states.items()
        },
        "seats": pack(([], {})),
    }


def _joined(stores: dict[str, Any], role: str, packed: bool, axis: int) -> dict[str, Any]:
    """Vectors are interleaved, and Tracking's other figures are stacked along `axis`."""
    keys = [key for key in stores if Key.parse(key).role == role and stores[key]]
    bands = [stores.pop(key) for key in sorted(keys, key=lambda key: Key.parse(key).band or 0)]
    joined: dict[str, Any] = {}
    for name in bands[0] if bands else ():
        parts = [band[name] for band in bands]
        if name in ("pace", "covariance"):
            joined[name] = np.stack(parts, axis)
        elif len(parts) > 1 and isinstance(parts[0], torch.Tensor):
            size = sum(part.shape[-1] for part in parts)
            joined[name] = Spread(size, len(parts), packed).interleave(parts)
        else:
            joined[name] = parts[0]
    return joined
