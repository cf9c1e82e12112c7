import math

import numpy as np
import pytest
from scipy import stats

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import Rayleigh, Rician, fading

PURE_LINE_OF_SIGHT = 1e24


def small_scale(model, rounds, num_nodes=2000, num_antennas=2):
    """Uplink and downlink without their path loss, each [round, K, N]."""
    draws = [model.draw(num_nodes, num_antennas, 0, r) for r in range(1, rounds + 1)]
    return (
        np.array([c.uplink / np.sqrt(c.uplink_path_gain)[:, None] for c in draws]),
        np.array([c.downlink / np.sqrt(c.downlink_path_gain)[:, None] for c in draws]),
    )


def test_the_defaults_are_the_papers_geometry_and_path_loss():
    channels = Rician().draw(2000, 1, 0, 1)
    x, y, z = channels.positions.T
    assert stats.kstest(x, stats.uniform(0, 20).cdf).pvalue > 1e-3
    assert stats.kstest(y, stats.uniform(-10, 20).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(x, y)[0, 1]) < 0.08
    assert not z.any()
    expected = [1e-3 * math.dist(p, (-50, 0, 10)) ** -2.2 for p in channels.positions]
    np.testing.assert_allclose(channels.uplink_path_gain, expected, rtol=1e-12)
    np.testing.assert_allclose(channels.downlink_path_gain, expected, rtol=1e-12)


def test_given_geometry_and_path_loss():
    model = Rayleigh(
        server_position=(0, 0, 5),
        positions=[[6, 8, 5], [0, 0, 105]],
        reference_loss_db=20,
        path_loss_exponent=3,
    )
    np.testing.assert_allclose(model.draw(2, 1, 0, 1).uplink_path_gain, [1e-5, 1e-8])
    ground = Rayleigh(area=(1, 2, 30, 40)).draw(500, 1, 0, 1).positions[:, :2]
    np.testing.assert_allclose([ground.min(0), ground.max(0)], [[1, 30], [2, 40]], atol=0.2)


@pytest.mark.parametrize("inner", [0, 60])
def test_nodes_are_uniform_over_a_disc_or_ring_around_the_server(inner):
    model = Rayleigh(server_position=(7, -9, 25), radius_m=100, inner_radius_m=inner)
    x, y, z = (model.draw(3000, 1, 0, 1).positions - [7, -9, 0]).T
    radius = np.hypot(x, y)
    assert inner <= radius.min() < radius.max() <= 100
    assert not z.any()
    # Against rejection sampling from the square.
    square = np.random.default_rng(0).uniform(-100, 100, (6000, 2))
    kept = square[(inner < np.hypot(*square.T)) & (np.hypot(*square.T) < 100)]
    for ours, theirs in ((x, kept[:, 0]), (y, kept[:, 1]), (radius, np.hypot(*kept.T))):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize("kind", [Rician, Rayleigh])
def test_shadowing_is_log_normal_and_scales_both_links_in_every_round(kind):
    plain, shadowed = (kind(shadowing_db=s).draw(3000, 2, 0, 1) for s in (0, 8))
    ratio = shadowed.uplink_path_gain / plain.uplink_path_gain
    assert stats.kstest(10 * np.log10(ratio), stats.norm(0, 8).cdf).pvalue > 1e-3
    plain, shadowed = (kind(shadowing_db=s).draw(3000, 2, 0, 2) for s in (0, 8))
    np.testing.assert_allclose(shadowed.uplink, np.sqrt(ratio)[:, None] * plain.uplink)
    np.testing.assert_allclose(shadowed.downlink, np.sqrt(ratio)[:, None] * plain.downlink)


@pytest.mark.parametrize("cell", [{}, {"radius_m": 100, "shadowing_db": 6}])
def test_sweeps_are_paired(cell):
    model = Rician(correlation=0.5, **cell)
    few, many = model.draw(3, 4, 7, 2), model.draw(9, 4, 7, 2)
    np.testing.assert_array_equal(few.uplink, many.uplink[:3])
    np.testing.assert_array_equal(few.positions, model.draw(9, 1, 7, 5).positions[:3])
    assert not np.array_equal(few.positions, model.draw(3, 4, 8, 2).positions)


@pytest.mark.parametrize(
    ("model", "chi"),
    [(Rician(), 1), (Rician(k_factor=6), 6), (Rayleigh(), 0), (Rician(correlation=0.9), 1)],
)
def test_every_round_follows_the_rice_distribution(model, chi):
    rice = stats.rice(math.sqrt(2 * chi), scale=math.sqrt(0.5 / (1 + chi)))
    for link in small_scale(model, rounds=8):
        for entries in (link[0].ravel(), link[-1].ravel()):
            assert stats.kstest(abs(entries), rice.cdf).pvalue > 1e-3
            assert entries.mean() == pytest.approx(math.sqrt(chi / (1 + chi)), abs=0.05)


def test_directions_antennas_nodes_and_rounds_are_independent():
    up, down = small_scale(Rayleigh(), rounds=5)
    pairs = [(up, down), (up[..., 0], up[..., 1]), (up[:, 1:], up[:, :-1]), (up[1:], up[:-1])]
    for first, second in pairs:
        assert abs(np.mean(first * second.conj())) < 0.03
        assert abs(np.mean(first * second)) < 0.03


@pytest.mark.parametrize("rho", [0.8, -0.5, 1.0])
def test_correlation_decays_as_rho_to_the_lag(rho):
    for link in small_scale(Rician(correlation=rho), rounds=6):
        scatter = (link - math.sqrt(0.5)) / math.sqrt(0.5)
        for lag in range(6):
            assert np.mean(scatter[lag] * scatter[0].conj()) == pytest.approx(rho**lag, abs=0.05)


def test_consecutive_correlated_rounds_draw_once_a_direction(monkeypatch):
    calls, generator = [], fading.generator
    monkeypatch.setattr(fading, "generator", lambda *a: calls.append(a) or generator(*a))
    small_scale(Rician(correlation=0.9), rounds=30, num_nodes=2)
    assert len(calls) == 2 * 30


def test_a_reciprocal_link_has_the_same_coefficient_both_ways():
    channels = Rician(reciprocal=True, line_of_sight="ula").draw(3, 4, 0, 2)
    signal = np.array([1, 2j, -3, 1 + 1j])
    for h, q in zip(channels.uplink, channels.downlink, strict=True):
        assert np.vdot(q, signal) == pytest.approx(h @ signal)


@pytest.mark.parametrize(("axis", "spacing"), [(None, None), ("x", 0.25), ("z", 2.0)])
def test_the_array_response_matches_exact_path_lengths(axis, spacing):
    model = Rician(PURE_LINE_OF_SIGHT, "ula", array_axis=axis, antenna_spacing_wavelengths=spacing)
    channels, wavelength_m = model.draw(6, 4, 0, 1), 1e-5
    step = np.eye(3)["xyz".index(axis or "y")] * (spacing or 0.5) * wavelength_m
    antennas = channels.server_position + np.arange(4)[:, None] * step
    length = np.array([[math.dist(node, a) for a in antennas] for node in channels.positions])
    expected = np.exp(-2j * np.pi * (length - length[:, :1]) / wavelength_m)
    amplitude = np.sqrt(channels.uplink_path_gain)[:, None]
    np.testing.assert_allclose(channels.uplink / amplitude, expected, atol=1e-4)
    np.testing.assert_allclose(channels.downlink.conj() / amplitude, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k_factor": -1}, "k_factor"),
        ({"correlation": 1.1}, "correlation"),
        ({"line_of_sight": "upa"}, "line_of_sight"),
        ({"array_axis": "y"}, "`array_axis` needs"),
        ({"antenna_spacing_wavelengths": 0.5}, "wavelengths` needs"),
        ({"line_of_sight": "ula", "array_axis": "w"}, "`array_axis` must"),
        ({"line_of_sight": "ula", "antenna_spacing_wavelengths": 0}, "wavelengths` must"),
        ({"line_of_sight": "ula", "k_factor": 0}, "no effect"),
        ({"reference_loss_db": -30}, "reference_loss_db"),
        ({"reference_loss_db": 4000}, "path gain of zero"),
        ({"path_loss_exponent": math.nan}, "path_loss_exponent"),
        ({"radius_m": 0}, "`radius_m` must"),
        ({"inner_radius_m": 5}, "`inner_radius_m` needs"),
        ({"radius_m": 4, "inner_radius_m": 5}, "`inner_radius_m` must.*at most 4"),
        ({"radius_m": 4, "area": (0, 1, 0, 1)}, "`area` has no effect with `radius_m`"),
        ({"radius_m": 4, "positions": [[0, 0, 0]] * 2}, "`radius_m` has no effect"),
        ({"shadowing_db": -1}, "`shadowing_db`"),
        ({"server_position": (0, 0)}, "server_position"),
        ({"area": (0, 1, 5, 4)}, "minimum exceeds"),
        ({"area": (0, 1, 0, 1), "positions": [[0, 0, 0]] * 2}, "`area` has no effect"),
        ({"positions": [[0, 0, 0], [1, math.inf, 0]]}, "y of node 1"),
        ({"positions": [[0, 0, 0]]}, "places 1 nodes.*`num_nodes` is 2"),
        ({"positions": [[0, 0, 0], [-50, 0, 10]]}, "Node 1 stands at"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Rician(**options).check(2, 4, 0, 10)


def test_rounds_count_from_one():
    with pytest.raises(InputError, match="round"):
        Rician().draw(2, 2, 0, 0)
