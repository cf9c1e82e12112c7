import numpy as np
import pytest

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
