"""A round's uploads to a GPU, waits for it and kernels, which should not grow with K."""

import pytest
import torch

from airfl_lightning.run import train
from tests.gpu_scenarios import SCENARIOS
from tests.pretend_gpu import PretendGpu

pytestmark = pytest.mark.slow

# These launch kernels for each node, or for each size of shard.
KERNELS_GROW = {"Compressed", "codebook", "cnn_fedprox", "unequal_shards"}
IMAGES = torch.randn(250, 1, 6, 6, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(250) % 3


class Shaken(torch.utils.data.Dataset):
    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, index):
        return IMAGES[index] + torch.rand(()), LABELS[index]


MORE = {
    "bf16": {"trainer.precision": "bf16-mixed", "model.network": "cnn", "test_samples": 4},
    "random_items": {"data.dataset": {"train": Shaken(), "test": (IMAGES, LABELS)}},
}


@pytest.fixture
def second_round(tmp_path):
    def count(options, nodes):
        base = {"data.dataset": {"train": (IMAGES, LABELS), "test": (IMAGES[:20], LABELS[:20])}}
        base |= {"data.partition": "iid", "trainer.accelerator": "gpu", "rounds": 2}
        sized = {"data.num_nodes": nodes, "out": tmp_path / str(nodes)}
        if "sampler" in options:
            sized["sampler.size"] = nodes // 2
        with PretendGpu() as gpu, gpu.rounds() as rounds:
            train(base, options, sized, quiet=True)
        return rounds[1]

    return count


@pytest.mark.parametrize("scenario", SCENARIOS | MORE)
def test_transfers_and_waits_do_not_depend_on_k(scenario, second_round, monkeypatch):
    # The geometric median waits once a step, and would stop after more or fewer.
    monkeypatch.setattr("airfl_lightning.aggregation.rules._MOST_STEPS", 3)
    few, many = (second_round((SCENARIOS | MORE)[scenario], nodes) for nodes in (5, 25))
    assert 0 < few["uploads"] == many["uploads"]
    assert 0 < few["waits"] == many["waits"]
    assert scenario in KERNELS_GROW or 100 < many["kernels"] <= 1.05 * few["kernels"]


def test_a_rule_without_a_grouping_waits_three_times_for_each_nodes_slot(second_round):
    few, many = (second_round({"aggregator": "Digital", "rule": "krum"}, k) for k in (5, 10))
    assert many["waits"] - few["waits"] <= 3 * 5
