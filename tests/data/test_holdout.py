import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset, random_split

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData


def rows(file, **options):
    shards = FederatedData(file, standardise=False, **options).shards(range(20))
    assert (shards.test_targets == shards.test_inputs[:, 0] % 5).all()
    return shards.inputs[:, 0].tolist(), shards.test_inputs[:, 0].tolist()


def test_validation_divides_the_training_samples_and_drops_the_test_set(npz):
    file = npz(x_test=np.full((10, 1), -1.0))
    train, test = rows(file, validation=0.2)
    assert len(test) == 21
    assert sorted(train + test) == list(range(103))
    assert rows(file, validation=0.2)[1] == test != rows(file, validation=0.2, seed=1)[1]
    assert "held out" in FederatedData(file, validation=0.2).describe().notice


def test_held_out_samples_do_not_enter_the_scaling(npz):
    inputs = FederatedData(npz(), validation=0.5).shards(range(20)).inputs
    assert inputs.mean().item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("share", [0, 1, 20, True, 1e-4, 0.9999])
def test_a_share_that_leaves_one_side_empty_is_refused(npz, share):
    with pytest.raises(InputError, match="`validation`"):
        FederatedData(npz(), validation=share).describe()


def test_tuning_sees_no_sample_that_any_seed_tests_on(npz):
    file = npz(x_test=None, y_test=None)
    reported = {row for seed in range(4) for row in rows(file, seed=seed)[1]}
    for seed in (1_000_000, 1_000_001):
        train, scored = rows(file, seed=seed, validation=0.1)
        assert set(train + scored) == set(range(103)) - reported


def test_nor_when_the_users_code_divides_the_samples():
    def divided():
        numbers = torch.arange(100)
        return random_split(TensorDataset(numbers[:, None] * 1.0, numbers % 5), [80, 20])

    def fresh(train):
        return TensorDataset(torch.rand(40, 1), torch.arange(40) % 5)

    with pytest.raises(InputError, match=r"anew for each seed.*`split_seed`"):
        rows(divided, validation=0.1)
    train, scored = rows(divided, seed=7, split_seed=0, validation=0.1)
    assert set(train + scored) == set(range(100)) - set(rows(divided, seed=1, split_seed=0)[1])
    assert FederatedData(fresh, validation=0.1).describe().num_test == 4


def test_a_split_seed_without_a_split_is_refused(npz):
    with pytest.raises(InputError, match="`split_seed` would have no effect"):
        rows(npz(), split_seed=1)
