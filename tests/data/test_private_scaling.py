import pytest
import torch

import airfl_lightning as airfl
from airfl_lightning.data import FederatedData
from airfl_lightning.run import load_replica

NODES, CLIP = 20, 0.1


def neighbours(scale):
    """Another scale changes the first user's data alone."""
    generator = torch.Generator().manual_seed(0)
    y = torch.randint(2, (NODES + 1, 30), generator=generator)
    x = torch.randn(NODES + 1, 30, 4, generator=generator) + 3 * y[..., None]
    x[0] *= scale
    return {user: (x[user], y[user]) for user in range(NODES)}, (x[-1], y[-1])


def private(dataset):
    data = FederatedData(dataset, num_nodes=NODES)
    data.describe()
    data.keep_private()
    return data


def test_one_nodes_data_moves_no_other_nodes_inputs():
    first, second = (private(neighbours(scale)) for scale in (1, 1000))
    assert torch.equal(first.shards(range(1, NODES)).inputs, second.shards(range(1, NODES)).inputs)
    assert "not standardised" in first.describe().notice


def test_customary_figures_are_public():
    plain = FederatedData("mnist-sample").shards(range(1)).inputs
    assert torch.equal(private("mnist-sample").shards(range(1)).inputs, plain)


@pytest.mark.slow
def test_one_nodes_data_moves_a_private_step_by_no_more_than_the_account_assumes(tmp_path):
    weights = []
    for scale in (1, 1000):
        options = {"data.dataset": f"{__file__}:neighbours", "data.dataset_args": {"scale": scale}}
        options |= {"aggregator": "Private", "model.clip_norm": CLIP, "model.lr": 1.0}
        airfl.train(options, rounds=1, out=tmp_path / str(scale), quiet=True)
        network = load_replica(tmp_path / str(scale), 1)
        weights.append(torch.nn.utils.parameters_to_vector(network.parameters()))
    assert 0 < (weights[0] - weights[1]).norm() <= 2 * CLIP / NODES * 1.001
