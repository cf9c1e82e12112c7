"""Truncation under an average power limit, against Zhu, Wang and Huang's closed form."""

import numpy as np
import pytest

from airfl_lightning.wireless import (
    BroadbandTruncation,
    Multipath,
    Radio,
    Rayleigh,
    Rician,
    Surface,
)
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.designs.choosing import pose
from airfl_lightning.wireless.link import draw_conditions


def designed(design, links):
    """Transceivers for each link in turn, with one state and equal gradients."""
    nodes = len(links[0].available)
    context, zeros = (
        Context(weights=np.full(nodes, 1 / nodes), ids=np.arange(nodes)),
        np.zeros(nodes),
    )
    problems = (pose(context, link, "sca", zeros, zeros + 1, lambda *_: 1.0) for link in links)
    return np.array([design.design(problem).transmit for problem in problems])


@pytest.mark.parametrize(("share", "snr_db"), [(0.1, 7.506), (0.5, 14.217), (0.9, 24.896)])
def test_the_snr_the_share_cut_and_the_mean_power_match_the_closed_form(share, snr_db):
    # Each of 1000 subcarriers has -80 dBm of noise. All nodes are 100 m away, at an exponent of 3.
    radio = Radio(1, node_power_dbm=20, server_noise_dbm=-50, num_subcarriers=1000)
    cell = {"server_position": (0, 0, 0), "radius_m": 100, "inner_radius_m": 100}
    model = Multipath(30, reference_loss_db=0, path_loss_exponent=3, **cell)
    bands = draw_conditions(radio, model, 500, 0, 1).link.bands[::20]
    transmit = designed(BroadbandTruncation(-np.log(1 - share)), bands)
    arriving = (np.array([band.uplink_estimate[:, 0] for band in bands]) * transmit)[transmit != 0]
    np.testing.assert_allclose(20 * np.log10(abs(arriving) / 1e-4), snr_db, atol=1e-3)
    assert np.mean(transmit == 0) == pytest.approx(share, abs=0.01)
    assert np.mean(abs(transmit) ** 2) == pytest.approx(0.1, rel=0.05)


def spent(model, design, rounds=40, **radio):
    links = [
        draw_conditions(Radio(**{"num_antennas": 1} | radio), model, 20, 0, r + 1).link
        for r in range(rounds)
    ]
    return abs(designed(design, links)) ** 2


@pytest.mark.parametrize(
    ("antennas", "model"),
    [
        (1, Rician(30)),
        (1, Rayleigh(correlation=1)),
        (4, Rayleigh()),
        (1, Surface(2, "random", k_factor=0)),
    ],
)
def test_on_other_fading_no_node_spends_more_than_it_has_saved(antennas, model):
    def highest_running_mean(**options):
        power = spent(model, BroadbandTruncation(0.7, **options), num_antennas=antennas)
        return (power.cumsum(axis=0).max(axis=1) / np.arange(1, len(power) + 1)).max()

    assert highest_running_mean() == pytest.approx(1)
    assert highest_running_mean(assume_rayleigh=True) > 1.3


def test_the_average_limit_holds_with_estimation_errors():
    power = spent(
        Rayleigh(radius_m=60, inner_radius_m=60), BroadbandTruncation(1), 200, csi_error=1
    )
    assert power.mean() == pytest.approx(1, abs=0.07)
