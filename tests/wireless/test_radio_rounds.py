"""Whole rounds on the radio's channel models."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import Scheme, check_contract
from airfl_lightning.wireless import BroadbandTruncation, Multipath, Radio, Surface

ERRORS = {"csi_error": 0.05, "phase_error_deg": 10, "dropout": 0.2}
SCHEMES = {
    "offsets": lambda: Scheme(
        radio=Radio(2, num_subcarriers=3, timing_offset_samples=0.3, **ERRORS), channel=Multipath()
    ),
    "truncation": lambda: Scheme(
        radio=Radio(1, num_subcarriers=3),
        channel=Multipath(k_factor=1),
        design=BroadbandTruncation(0.5),
    ),
    "surface": lambda: Scheme(radio=Radio(2, **ERRORS), channel=Surface(4, correlation=0.5)),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_measured_and_expected_errors_agree(name):
    values = torch.tensor(np.random.default_rng(0).normal(size=(5, 30_000)))
    metrics = SCHEMES[name]()(values, round=1).metrics
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_it_resumes_and_shards(name):
    check_contract(SCHEMES[name], num_nodes=3, rounds=4, size=31)
