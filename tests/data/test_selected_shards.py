"""A node's batches follow its id, whatever its place in a cohort."""

import numpy as np
import pytest
import torch

from airfl_lightning.data import Shards


@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("ids", [[1, 2], [0, 2, 5], [4, 1, 3], [0, 2, 1, 3]])
def test_selected_nodes_take_the_batches_that_they_take_among_all(ids, batch_size):
    sizes = np.array([4, 4, 4, 4, 2, 7])
    samples = torch.arange(sizes.sum())
    shards = Shards(range(6), sizes, samples[:, None], samples, samples, samples, batch_size)
    everyone = [row.tolist() for batch in shards.batches(3, 1) for row in batch.targets]
    batches = shards.select(ids, range(2, 2 + len(ids))).batches(3, 1)
    assert [row.tolist() for b in batches for row in b.targets] == [everyone[k] for k in ids]
    assert [node for batch in batches for node in batch.nodes] == list(range(2, 2 + len(ids)))
