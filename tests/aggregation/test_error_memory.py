import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import ErrorMemory, check_contract
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FadeAware, Multipath, Radio

SILENT = {"server_noise_dbw": -np.inf, "node_noise_dbw": -np.inf}
SIZES = np.array([1.0, 2, 3, 4])


@pytest.mark.parametrize("downlink", ["relay", "analog"])
@pytest.mark.parametrize("subcarriers", [1, 2])
def test_a_node_sends_all_that_it_has_held_back_once_its_channel_allows(downlink, subcarriers):
    radio = Radio(1, dropout=0.3, num_subcarriers=subcarriers, **SILENT)
    scheme = ErrorMemory(radio, channel=Multipath() if subcarriers > 1 else None, threshold=0.7)
    scheme.configure(downlink=downlink)
    rng, held = np.random.default_rng(0), np.zeros((4, 10))
    for round in range(1, 13):
        local, lr, link = rng.normal(2, size=(4, 10)), 1 / round, scheme.link(4, round)
        gains = [abs(b.uplink_estimate[:, 0]) ** 2 / b.uplink_path_gain for b in link.bands]
        sends = np.tile((np.array(gains) >= 0.7) & link.available, (10 // subcarriers, 1)).T
        held += lr * local
        wanted, held = SIZES @ (held * sends) / 10, held * ~sends
        estimates = scheme(torch.tensor(local), round, SIZES, lr=lr).estimates
        np.testing.assert_allclose(lr * estimates, np.tile(wanted, (4, 1)), atol=1e-10)


def test_it_repeats_resumes_and_shards():
    check_contract(ErrorMemory(Radio(1, dropout=0.2)))


def test_another_design_is_refused():
    with pytest.raises(InputError, match="FadeAware"):
        ErrorMemory().configure(design=FadeAware())(torch.ones(2, 3), 1)
