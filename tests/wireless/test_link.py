import subprocess
import sys

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio, Rayleigh, Rician
from airfl_lightning.wireless.link import draw_conditions


def test_dbw_becomes_watts():
    budget = Radio(server_power_dbw=20, node_power_dbw=[0, -10], node_noise_dbw=-np.inf).budget(2)
    assert budget.server_power == pytest.approx(100)
    assert budget.server_noise == pytest.approx(1e-5)
    assert budget.node_power == pytest.approx([1, 0.1])
    assert budget.node_noise.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_antennas", 0),
        ("server_power_dbw", np.nan),
        ("server_power_dbw", -np.inf),
        ("node_power_dbw", [0, np.inf]),
        ("node_power_dbw", [0, 0]),
        ("node_noise_dbw", np.nan),
        ("csi_error", -1),
        ("dropout", 1),
    ],
)
def test_bad_radio_is_named(name, value):
    with pytest.raises(InputError, match=f"`{name}`"):
        Radio(**{name: value}).budget(3)


def test_estimates_err_by_the_stated_variance_and_leave_the_truth_alone():
    perfect = draw_conditions(Radio(num_antennas=50), Rician(), 400, 0, 1).link
    link, oracle = draw_conditions(Radio(num_antennas=50, csi_error=0.2), Rician(), 400, 0, 1)
    assert np.array_equal(oracle.channels.uplink, perfect.uplink_estimate)
    scale = np.sqrt(oracle.channels.uplink_path_gain)[:, None]
    up = (link.uplink_estimate - oracle.channels.uplink) / scale
    down = (link.downlink_estimate - oracle.channels.downlink) / scale
    assert np.mean(abs(up) ** 2) == pytest.approx(0.2, rel=0.03)
    assert np.mean(abs(down) ** 2) == pytest.approx(0.2, rel=0.03)
    assert abs(np.mean(up * down.conj())) < 0.01


def test_reciprocal_links_share_one_estimate():
    link = draw_conditions(Radio(csi_error=0.5), Rayleigh(reciprocal=True), 5, 0, 1).link
    np.testing.assert_allclose(link.downlink_estimate, link.uplink_estimate.conj())


def test_nodes_drop_out_independently_at_the_stated_rate():
    first, second = (
        draw_conditions(Radio(dropout=0.3), Rician(), 5000, 0, r).link.available for r in (1, 2)
    )
    assert first.mean() == pytest.approx(0.7, abs=0.02)
    assert (first & second).mean() == pytest.approx(0.49, abs=0.02)


@pytest.mark.slow
def test_the_physical_layer_loads_no_heavy_library():
    heavy = {"pytorch_lightning", "torch", "torchvision", "cvxpy", "matplotlib"}
    code = f"import sys, airfl_lightning.wireless; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
