"""Reflecting surfaces as channel models."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.options import build, read_config, resolve
from airfl_lightning.options.sections import owner
from airfl_lightning.wireless import (
    FromFile,
    Radio,
    Rician,
    Surface,
    SurfaceFromFile,
    SurfacePhases,
    export_channels,
    max_min_beamformer,
    max_min_surface,
)
from airfl_lightning.wireless.link import check_link, draw_conditions


class Spy(SurfacePhases):
    def __init__(self, answer=None):
        self.seen, self.answer = [], answer

    def choose(self, direct, surface_to_server, node_to_surface, rng):
        phases = np.exp(1j * rng.normal(size=surface_to_server.shape[1]))
        self.seen.append((direct, surface_to_server, node_to_surface, phases))
        return phases if self.answer is None else self.answer


def through(direct, to_server, to_surface, phases):
    return np.array([d + to_server @ (phases * r) for d, r in zip(direct, to_surface, strict=True)])


def test_for_one_node_and_antenna_all_paths_add_in_phase_on_both_links():
    model = Surface(12)
    scene, channels = (
        model.scene(1, 1, 0, 3),
        draw_conditions(Radio(1), model, 1, 0, 3).oracle.channels,
    )
    for paths, link in zip(scene, (channels.uplink, channels.downlink), strict=False):
        best = abs(paths.direct).sum() + abs(paths.surface_to_server * paths.node_to_surface).sum()
        assert abs(link.item()) == pytest.approx(best, rel=1e-4)
    assert scene.uplink.direct == Rician().draw(1, 1, 0, 3).uplink


@pytest.mark.parametrize("bits", [1, 2])
def test_rounded_phases_keep_the_share_that_theory_gives(bits):
    far = {"num_elements": 1500, "reference_loss_db": 200, "reciprocal": True}
    exact, coarse = (Surface(phase_bits=b, **far).draw(1, 1, 0, 1).uplink for b in (None, bits))
    assert abs(coarse / exact).item() == pytest.approx(np.sinc(2.0**-bits), abs=0.02)


def test_the_path_gain_is_the_mean_power_under_random_phases():
    model = Surface(10, "random", positions=[[0, 3, 6]], surface_loss_db=40, surface_exponent=2.1)
    draws = [model.draw(1, 50, 0, round) for round in range(1, 400)]
    expected = 1e-3 * np.linalg.norm([50, 3, 4]) ** -2.2 + 10 * 1e-4 * (50 * 5) ** -2.1
    assert draws[0].uplink_path_gain == pytest.approx(expected, rel=1e-12, abs=0)
    assert np.mean([abs(draw.uplink) ** 2 for draw in draws]) / expected == pytest.approx(
        1, abs=0.02
    )


def test_phases_are_chosen_on_estimates_and_act_on_the_truth():
    model = Surface(30, spy := Spy(), surface_loss_db=20)
    link, oracle = draw_conditions(Radio(20, csi_error=0.2), model, 300, 0, 1)
    scene = model.scene(300, 20, 0, 1)
    ups = oracle.channels.uplink, link.uplink_estimate
    downs = oracle.channels.downlink.conj(), link.downlink_estimate.conj()
    for seen, paths, (true, estimate) in zip(spy.seen, scene[:2], (ups, downs), strict=True):
        links = paths.direct, paths.surface_to_server, paths.node_to_surface
        np.testing.assert_allclose(estimate, through(*seen))
        np.testing.assert_allclose(true, through(*links, seen[3]))
        relative = abs(estimate - true) ** 2 / oracle.channels.uplink_path_gain[:, None]
        assert relative.mean() == pytest.approx(0.2, rel=0.1)


def test_the_rule_sees_those_who_take_part_by_their_strength():
    radio = Radio(node_power_dbw=[0, -20, -40, 0], node_noise_dbw=[-50, -50, -30, -50], dropout=0.3)
    model = Surface(5, spy := Spy(), reciprocal=True)
    conditions = next(
        x
        for r in range(1, 50)
        if (x := draw_conditions(radio, model, 4, 0, r)).link.available.tolist() == [1, 1, 1, 0]
    )
    (*_, up, down), paths = spy.seen, model.scene(4, 4, 0, len(spy.seen) // 2).uplink
    np.testing.assert_allclose(up[0], paths.direct[:3] * [[1], [0.1], [0.01]])
    np.testing.assert_allclose(down[2], paths.node_to_surface * [[1], [1], [0.1], [1]])
    assert not conditions.oracle.channels.reciprocal
    assert draw_conditions(Radio(csi_error=0.1), model, 4, 0, 1).oracle.channels.reciprocal


def test_the_rule_sees_each_node_divided_by_its_share():
    model, shares = Surface(5, spy := Spy()), np.array([0.1, 0.4, 0, 0.5])
    model.sound(Radio(node_power_dbw=[0, 0, 0, -20]).sounding(4, 0, 1, shares))
    (up, down), scene = spy.seen, model.scene(4, 4, 0, 1)
    np.testing.assert_allclose(up[0], scene.uplink.direct[[0, 1, 3]] * [[1], [0.25], [0.02]])
    np.testing.assert_allclose(down[0], scene.downlink.direct)


def test_phases_for_the_shares_lower_the_error_and_equal_shares_change_no_bit(tmp_path):
    model, radio = Surface(20), Radio(2, node_power_dbw=[0, -1, -2, 0, -1, -2])
    shares = np.array([10, 1, 1, 10, 1, 1]) / 24

    def uplink(weights):
        return model.sound(radio.sounding(6, 0, 1, weights))[0].channels.uplink

    strength = (np.sqrt(radio.budget(6).node_power) / shares)[:, None]
    aware, blind = (max_min_beamformer(strength * uplink(w)).gain for w in (shares, None))
    assert aware > 1.3 * blind
    assert (uplink(np.full(6, 1 / 6)) == uplink(None)).all()
    export_channels(model, file := tmp_path / "h.npz", 6, 2, 0, 1, radio, shares)
    assert (FromFile(file).draw(6, 2, 0, 1).uplink == uplink(shares)).all()
    for arguments in [(None, shares), (radio, shares[1:]), (radio, -shares), (radio, 0 * shares)]:
        with pytest.raises(InputError, match="`weights`"):
            export_channels(model, file, 6, 2, 0, 1, *arguments)


def test_the_shipped_config_has_the_published_gains():
    given = read_config(Path(__file__).parents[3] / "configs/channels/surface.yaml")
    options = resolve(
        {n: v for n, v in given.items() if owner(n) == "channel"}, prefixes=["channel"]
    )
    scene = build(options, "channel").scene(40, 5, 0, 1)

    def free(start, end):
        return 3e8 / 915e6 / (4 * np.pi * np.linalg.norm(np.subtract(start, end), axis=-1))

    direct, _, element = scene.uplink.gains
    server, surface = [-50, 0, 10], [0, 0, 10]
    np.testing.assert_allclose(direct, 10**0.5 * free(scene.positions, server) ** 3.76, rtol=1e-3)
    hops = free(scene.positions, surface) * free(surface, server)
    # An element a tenth of a wavelength wide has the aperture gain 4 pi / 100.
    np.testing.assert_allclose(element[:, 7], 10 * 40**2 * hops**2 * 4 * np.pi / 100, rtol=1e-3)


def test_an_export_holds_the_channels_as_the_run_steered_them(tmp_path):
    radio, model = Radio(csi_error=0.3, dropout=0.3), Surface(6)
    export_channels(model, tmp_path / "h.npz", 5, 4, 0, 2, radio)
    replayed = FromFile(tmp_path / "h.npz").draw(5, 4, 0, 2).uplink
    assert (replayed == draw_conditions(radio, model, 5, 0, 2).oracle.channels.uplink).all()
    assert (replayed != model.draw(5, 4, 0, 2).uplink).all()


@pytest.fixture
def links():
    rng = np.random.default_rng(0)
    shapes = {"direct": (2, 5, 3), "surface_to_server": (3, 8), "node_to_surface": (2, 5, 8)}
    return {name: complex_normal(rng, *shape) for name, shape in shapes.items()}


def test_files_supply_the_links_in_any_layout(links, tmp_path):
    direct, to_server, to_surface = links.values()
    np.savez(plain := tmp_path / "s.npz", **links)
    savemat(turned := tmp_path / "s.mat", {"D": direct.T, "G": to_server.T, "R": to_surface})
    variables = {f"{name}_variable": short for name, short in zip(links, "DGR", strict=True)}
    axes = {"direct_axes": "antenna,node,round", "surface_to_server_axes": "element,antenna"}
    models = SurfaceFromFile(plain, repeat=True), SurfaceFromFile(turned, **variables, **axes)
    best = max_min_surface(direct[1], to_server, to_surface[1]).gain
    for model, round in zip(models, (4, 2), strict=True):
        channels = draw_conditions(Radio(3), model, 5, 0, round).oracle.channels
        for link in (channels.uplink, channels.downlink):
            assert max_min_beamformer(link).gain == pytest.approx(best, rel=1e-2)
    assert models[0].fingerprint() == models[1].fingerprint()
    np.savez(down := tmp_path / "down.npz", **links | {"direct": 0 * direct})
    model = SurfaceFromFile(plain, Spy(np.ones(8)), downlink_path=down)
    np.testing.assert_allclose(model.draw(5, 3, 0, 1).downlink.conj(), to_surface[0] @ to_server.T)
    assert model.fingerprint() != models[0].fingerprint()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {}, "ends after round 2"),
        ({"direct": np.ones((4, 3)), "node_to_surface": np.ones((4, 8))}, {}, "has 4 nodes"),
        ({"surface_to_server": np.ones((8, 3))}, {}, "disagree"),
        ({"direct": np.ones((3, 5, 3))}, {}, "disagree"),
        ({"direct": np.full((5, 3), np.nan)}, {}, "NaN"),
        ({"direct": np.zeros((5, 3)), "node_to_surface": np.zeros((5, 8))}, {}, "node 0"),
        ({}, {"direct_axes": "user,antenna"}, "`direct_axes` must name"),
        ({}, {"direct_axes": "node,antenna"}, "but `direct_axes` is"),
        ({}, {"direct_variable": "H"}, "`direct_variable`.*no variable H"),
        ({}, {"downlink_path": "nowhere.npz"}, "`downlink_path`"),
    ],
)
def test_a_faulty_file_is_refused_by_name(changes, options, message, links, tmp_path):
    np.savez(file := tmp_path / "s.npz", **links | changes)
    with pytest.raises(InputError, match=message):
        check_link(Radio(3), SurfaceFromFile(file, **options), 5, 0, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_elements": 0}, "`num_elements`"),
        ({"num_elements": 10**9}, "`num_elements`"),
        ({"phases": "best"}, "`phases` must be max-min, random"),
        ({"phases": "numpy.ndarray"}, "subclass"),
        ({"phases": Spy(np.full(40, 3.0))}, "modulus at most 1"),
        ({"phases": Spy(np.ones(39))}, "40 complex numbers"),
        ({"phase_bits": 0}, "`phase_bits`"),
        ({"surface_position": (-50, 0, 10)}, "The server stands at `surface_position`"),
        ({"surface_exponent": 500}, "`surface_exponent`"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        check_link(Radio(), Surface(**options), 3, 0, 1)
