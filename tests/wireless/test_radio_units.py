import pickle
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.config_file import read_config
from airfl_lightning.options.resolve import build, resolve
from airfl_lightning.wireless import Radio

LEVELS = ["server_power", "node_power", "server_noise", "node_noise"]
URBAN = Path(__file__).parents[2] / "configs/channels/urban-cell.yaml"


@pytest.mark.parametrize("level", LEVELS)
def test_dbm_is_decibels_over_a_milliwatt(level):
    radio = Radio(**{f"{level}_dbm": 20})
    for same in (radio, replace(radio, dropout=0.1), pickle.loads(pickle.dumps(radio))):
        assert getattr(same.budget(2), level) == pytest.approx(0.1)
    assert getattr(radio, f"{level}_dbw") is None
    assert replace(Radio(), **{f"{level}_dbm": 20}) == radio


@pytest.mark.parametrize("level", LEVELS)
def test_two_units_are_refused_even_if_one_equals_the_default(level):
    for dbw in (3, 10.0, 0.0, -50.0):
        with pytest.raises(InputError, match=f"`{level}_dbw` and `{level}_dbm`"):
            Radio(**{f"{level}_dbw": dbw, f"{level}_dbm": 20})


def test_released_arguments_keep_their_places_and_defaults():
    assert astuple(Radio())[:7] == (4, 10, 0, -50, -50, 0, 0)
    assert astuple(Radio(1, 2, 3, 4, 5, 6, 0.5))[:7] == (1, 2, 3, 4, 5, 6, 0.5)


def test_noise_is_minus_174_dbm_a_hertz_plus_the_figure():
    radio = Radio(bandwidth_hz=1e7, server_noise_figure_db=5, node_noise_figure_db=[0, 9])
    budget = radio.budget(2)
    assert 10 * np.log10(budget.server_noise * 1e3) == pytest.approx(-99, abs=0.03)
    assert 10 * np.log10(budget.node_noise * 1e3) == pytest.approx([-104, -95], abs=0.03)
    assert Radio(bandwidth_hz=1e7).budget(1).server_noise == pytest.approx(1e-5)
    assert Radio(node_noise_dbm=[-np.inf, 0]).budget(2).node_noise.tolist() == [0, 1e-3]


def test_seconds_and_joules():
    # 2 W for 3,000 symbols of a millisecond.
    assert Radio(bandwidth_hz=1000).seconds_and_joules(3000, 6000) == (3, 6)
    assert Radio().seconds_and_joules(3000, 6000) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"server_noise_figure_db": 5}, "needs `bandwidth_hz`"),
        ({"bandwidth_hz": 0}, "`bandwidth_hz` must"),
        ({"bandwidth_hz": 1e6, "node_noise_figure_db": -1}, "`node_noise_figure_db` must"),
        ({"bandwidth_hz": 1e6, "node_noise_figure_db": -np.inf}, "`node_noise_figure_db` must"),
        ({"bandwidth_hz": 1e6, "node_noise_figure_db": 5, "node_noise_dbm": -90}, "only one"),
        ({"node_power_dbm": [20, 20]}, "`node_power_dbm` lists 2 values"),
        ({"node_power_dbm": -np.inf}, "`node_power_dbm` must"),
        ({"server_power_dbm": [20, 20]}, "one number"),
        ({"server_power_dbw": None}, "Give one of"),
    ],
)
def test_bad_levels_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Radio(**arguments).budget(3)


def test_the_urban_cell_has_the_path_loss_that_it_states():
    options = resolve(read_config(URBAN), {"channel.shadowing_db": 0})
    channels = build(options, "channel").draw(50, 1, 0, 1)
    distance_km = np.linalg.norm(channels.positions - channels.server_position, axis=1) / 1000
    loss_db = -10 * np.log10(channels.uplink_path_gain)
    assert loss_db == pytest.approx(128.1 + 37.6 * np.log10(distance_km))
    assert build(options, "radio").budget(1).node_power == pytest.approx(0.2, rel=0.01)
