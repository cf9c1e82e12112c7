"""3GPP channels from the real Sionna."""

import importlib.util
import pickle
import random
import sys

import numpy as np
import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio, Sionna
from airfl_lightning.wireless.link import draw_conditions

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the extra")


def global_states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@needs_sionna
@pytest.mark.slow
def test_draws_depend_on_seed_and_round_alone_and_leave_generators_as_they_were():
    before, model = global_states(), Sionna(indoor_probability=0.5)
    second = model.draw(3, 2, 0, 2)  # The first use imports Sionna.
    assert global_states() == before
    from sionna.phy import config

    config.seed = 5
    own = config.torch_rng("cpu").get_state()
    others = [model.draw(3, 2, 1, 2), model.draw(3, 2, 0, 1)]
    assert torch.equal(own, config.torch_rng("cpu").get_state())
    assert all((other.uplink != second.uplink).all() for other in others)
    assert (others[1].uplink_path_gain == second.uplink_path_gain).all()
    assert (second.downlink.conj() != second.uplink).all()
    for used in (model, pickle.loads(pickle.dumps(model))):
        assert (used.draw(3, 2, 0, 2).downlink == second.downlink).all()


@needs_sionna
@pytest.mark.slow
def test_subcarriers_match_sionnas_own_transform():
    model, radio = Sionna(reciprocal=True), Radio(2, num_subcarriers=12, bandwidth_hz=5e6)
    bands = draw_conditions(radio, model, 3, 0, 1).oracle.bands
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    gains, delays = map(torch.tensor, model.clusters(3, 2, 0, 1))
    frequencies = subcarrier_frequencies(12, 5e6 / 12, precision="double", device="cpu")
    a, tau = gains[None, :, :, None, None, :, None], delays[None, :, None]
    expected = cir_to_ofdm_channel(frequencies, a, tau).squeeze().permute(2, 0, 1).numpy()
    np.testing.assert_allclose([band.uplink for band in bands], expected, rtol=1e-9)
    np.testing.assert_allclose(model.draw(3, 2, 0, 1).downlink.conj(), expected[6], rtol=1e-9)
    with pytest.raises(InputError, match="needs `bandwidth_hz`"):
        draw_conditions(Radio(2, num_subcarriers=12), model, 3, 0, 1)


@needs_sionna
@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "mast_m", "loss_db", "shadowing_db"),
    [  # TR 38.901, table 7.4.1-1, without a line of sight.
        ("UMi", 10, lambda d: 22.4 + 35.3 * np.log10(d) + 21.3 * np.log10(2), 7.82),
        ("UMa", 25, lambda d: 13.54 + 39.08 * np.log10(d) + 20 * np.log10(2), 6),
    ],
)
def test_path_gains_follow_the_standard_and_are_the_mean_power(
    scenario, mast_m, loss_db, shadowing_db
):
    model = Sionna(scenario, 2e9, radius_m=3000, line_of_sight=False, reciprocal=True)
    bands = draw_conditions(
        Radio(1, num_subcarriers=16, bandwidth_hz=1e9), model, 200, 0, 1
    ).oracle.bands
    gain, positions = bands[0].uplink_path_gain, bands[0].positions
    shadow = 10 * np.log10(gain) + loss_db(np.linalg.norm(positions - [0, 0, mast_m], axis=1))
    assert (shadow.mean(), shadow.std()) == pytest.approx((0, shadowing_db), abs=1.3)
    power = np.mean([abs(band.uplink[:, 0]) ** 2 / gain for band in bands])
    assert power == pytest.approx(1, abs=0.1)


@needs_sionna
@pytest.mark.slow
@pytest.mark.parametrize("ghz", [2, 7])
def test_indoor_nodes_are_behind_walls_of_low_loss(ghz):
    model = Sionna("UMi", ghz * 1e9, 4000, 1000, indoor_probability=1, line_of_sight=False)
    channels = model.draw(300, 1, 0, 1)
    distance = np.linalg.norm(channels.positions - [0, 0, 10], axis=1)
    outdoors = 22.4 + 35.3 * np.log10(distance) + 21.3 * np.log10(ghz)
    extra = -10 * np.log10(channels.uplink_path_gain) - outdoors
    # TR 38.901, table 7.4.3-2: glass and concrete, then 0.5 dB/m over a mean of 25/3 m.
    wall = 5 - 10 * np.log10(0.3 * 10 ** (-0.2 - 0.02 * ghz) + 0.7 * 10 ** (-0.5 - 0.4 * ghz))
    assert extra.mean() == pytest.approx(wall + 25 / 6, abs=1.3)


@needs_sionna
@pytest.mark.slow
def test_a_cyclic_prefix_must_cover_the_echoes():
    model, wide = Sionna(), {"num_subcarriers": 512, "bandwidth_hz": 2e7}
    with pytest.raises(InputError, match=r"Sionna gives echoes up to .* covers 1\."):
        draw_conditions(Radio(1, cyclic_prefix_samples=1, **wide), model, 3, 0, 1)
    assert (
        len(
            draw_conditions(
                Radio(1, cyclic_prefix_samples=256, **wide), model, 3, 0, 1
            ).oracle.bands
        )
        == 512
    )


@needs_sionna
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "RMa"}, "`scenario`"),
        ({"carrier_hz": 3.5}, "`carrier_hz`"),
        ({"radius_m": 20, "scenario": "UMa"}, "`inner_radius_m`"),
        ({"positions": [[50, 0, 0]]}, "z of node 0"),
        ({"positions": [[1, 0, 1.5]]}, "distance of node 0"),
        ({"positions": [[50, 0, 1.5]], "radius_m": 80}, "no effect"),
    ],
)
def test_what_the_standard_does_not_cover_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Sionna(**options)


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    with pytest.raises(InputError, match=r"pip install 'airfl-lightning\[sionna\]'"):
        Sionna()
