"""State that release 0.1.0 kept for each subcarrier, joined into whole vectors."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import Scheme
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import pack


def loaded(scheme, states, node_states):
    packed = {key: {n: pack(v) for n, v in store.items()} for key, store in node_states.items()}
    part = {"nodes": [0, 2], "states": pack(states), "node_states": packed, "own": {}}
    scheme.run_state.load(scheme, [part], NodeShard(2), torch.device("cpu"))
    return scheme.run_state.memory


@pytest.mark.parametrize("packed", [False, True])
def test_each_entry_returns_to_its_place(packed):
    whole, bands = torch.arange(47.0), 11  # As text, subcarrier 10 would come before 2.
    owners = torch.arange(47) // (2 if packed else 1) % bands
    states, node_states = {"design[1]": {"debt": 3}}, {}
    for band in sorted(range(bands), key=str):
        mine = whole[owners == band]
        states[f"downlink[{band}]"] = {"total": mine, "pace": band / 10}
        node_states[f"downlink[{band}]"] = {
            "position": torch.stack([mine, -mine]),
            "covariance": np.full((2, 2, 2), float(band)),
        }
    memory = loaded(Scheme(downlink="tracking", pack=packed), states, node_states)
    server, nodes = memory.states["downlink"], memory.node_states["downlink"]
    assert torch.equal(server["total"], whole)
    assert torch.equal(nodes["position"], torch.stack([whole, -whole]))
    assert server["pace"].tolist() == [band / 10 for band in range(bands)]
    assert nodes["covariance"][1, :, 0, 0].tolist() == list(range(bands))
    assert memory.states["design[1]"] == {"debt": 3}


def test_what_a_subclass_added_on_a_flat_link_is_unchanged():
    own = {"rounds": 4, "scale": torch.tensor(2.0)}
    assert loaded(Scheme(downlink="model"), {"downlink": own}, {}).states["downlink"] == own
