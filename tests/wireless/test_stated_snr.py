"""Noise that is given as a signal-to-noise ratio."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import AirComp
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import build, resolve
from airfl_lightning.wireless import (
    ChannelModel,
    Channels,
    FromFile,
    Multipath,
    Radio,
    Rician,
    Surface,
)

POWERS = {"num_antennas": 2, "node_power_dbw": [0, -7, 12], "server_power_dbw": 3}
SNRS = {"uplink_snr_db": 7.0, "downlink_snr_db": -4.0}
GRADIENTS = torch.randn(3, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Receding(ChannelModel):
    def draw(self, num_nodes, num_antennas, seed, round):
        gains = 10.0 ** -(round + np.arange(num_nodes))
        link = np.sqrt(gains)[:, None] * np.ones(num_antennas)
        return Channels(link, link / 10, gains, gains / 100)


def from_file(folder):
    rng = np.random.default_rng(0)
    np.save(folder / "h.npy", 1e-4 * (rng.normal(size=(5, 3, 2)) + 1j * rng.normal(size=(5, 3, 2))))
    return FromFile(str(folder / "h.npy"))


@pytest.mark.parametrize(
    ("channel", "more"),
    [
        (lambda _: Rician(), {"dropout": 0.3}),
        (lambda _: Rician(), {"pilots": 2}),
        (lambda _: Receding(), {}),
        (lambda _: Multipath(), {"num_subcarriers": 4}),
        (lambda _: Surface(), {}),
        (from_file, {}),
    ],
)
def test_every_round_logs_the_stated_snr(channel, more, tmp_path):
    scheme = AirComp(Radio(**POWERS, **SNRS, **more), channel=channel(tmp_path))
    for round in (1, 2):
        metrics = scheme(GRADIENTS, round).metrics
        assert {name: metrics[name] for name in SNRS} == pytest.approx(SNRS)


def test_the_noise_is_that_worked_out_by_hand():
    budget = AirComp(Radio(**POWERS, **SNRS), channel=Receding()).link(3, 2).budget
    # The nodes' mean power is 5/3 dBW, and their mean gains are -30 dB and -50 dB.
    assert 10 * np.log10(budget.server_noise) == pytest.approx(5 / 3 - 30 - 7)
    assert 10 * np.log10(budget.node_noise) == pytest.approx([3 - 50 + 4] * 3)


@pytest.mark.parametrize("channel", [Rician, Surface])
def test_the_snr_that_a_run_logged_gives_that_run(channel):
    usual = AirComp(Radio(**POWERS), channel=channel())(GRADIENTS, 1)
    radio = Radio(**POWERS, **{name: usual.metrics[name] for name in SNRS})
    again = AirComp(radio, channel=channel())(GRADIENTS, 1)
    torch.testing.assert_close(again.estimates, usual.estimates)


def test_it_replaces_the_other_ways_to_state_noise():
    radio = build(resolve({"radio.server_noise_dbm": -9}, {"radio.uplink_snr_db": 5}), "radio")
    assert (radio.server_noise_dbw, radio.server_noise_dbm, radio.uplink_snr_db) == (None, None, 5)
    with pytest.raises(InputError, match="set the same thing"):
        Radio(node_noise_dbw=-40, downlink_snr_db=5)
    with pytest.raises(InputError, match="one number"):
        Radio(downlink_snr_db=[1, 2])
    with pytest.raises(InputError, match="no effect"):
        resolve({"uplink": "ideal", "downlink": "analog", "radio.uplink_snr_db": 5})
