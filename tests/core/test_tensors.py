"""Row statistics, against NumPy in extended precision."""

import numpy as np
import pytest
import torch

from airfl_lightning.core.tensors import row_moments


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 2e-7), (torch.float64, 1e-9)])
def test_moments_survive_offsets_outliers_and_extreme_scales(dtype, rtol):
    rows = np.random.default_rng(0).normal(1, 1, (5, 30_001))
    rows *= np.array([1, 1e30, 1e-30, 1, 1])[:, None]
    rows[3] += 1e5
    rows[4, 0] = 1e6
    rows = torch.tensor(rows, dtype=dtype)
    exact = rows.numpy().astype(np.longdouble)
    deviations, means = row_moments(rows)
    np.testing.assert_allclose(deviations, exact.std(axis=1).astype(float), rtol=rtol)
    np.testing.assert_allclose(means, exact.mean(axis=1).astype(float), rtol=rtol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constant_row_has_exactly_its_mean_and_no_deviation(dtype):
    rows = torch.full((1, 7841), 0.1, dtype=dtype)
    assert row_moments(rows) == (0, rows[0, 0])
