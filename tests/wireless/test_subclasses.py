"""A subclass that changes nothing gives its parent's numbers; one that changes a step is obeyed."""

import random

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless import (
    CHANNELS,
    SOLVERS,
    Channels,
    Multipath,
    Radio,
    Rayleigh,
    Surface,
    max_min_beamformer,
)
from airfl_lightning.wireless.channels.phases import PHASES

K, N = 3, 2


def empty_subclass(parent):
    return type("Mine", (parent,), {"__module__": "mine"})


def numbers(model, **radio):
    sounding = Radio(N, csi_error=0.1, bandwidth_hz=1e6, **radio).sounding(K, 5, 2)
    bands = model.sound(sounding)
    arrays = [(b.channels.uplink, b.channels.downlink, b.uplink, b.downlink) for b in bands]
    return np.array(arrays).tolist(), model.is_rayleigh


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) for n in CHANNELS])
def test_channels(name, tmp_path):
    if name == "Sionna":
        pytest.importorskip("sionna")
    shapes = {"direct": (K, N), "surface_to_server": (N, 4), "node_to_surface": (K, 4)}
    rng = np.random.default_rng(0)
    np.savez(file := tmp_path / "h.npz", **{n: complex_normal(rng, *s) for n, s in shapes.items()})
    options = {
        "FromFile": {"path": file, "variable": "direct", "repeat": True},
        "SurfaceFromFile": {"path": file, "repeat": True},
    }.get(name, {})
    parent, child = CHANNELS[name](**options), empty_subclass(CHANNELS[name])(**options)
    for count in (1, 4):
        assert numbers(child, num_subcarriers=count) == numbers(parent, num_subcarriers=count)
    assert parent.is_rayleigh == (name in ("Rayleigh", "Multipath"))


@pytest.mark.parametrize("name", PHASES)
def test_phase_rules(name):
    assert numbers(Surface(4, empty_subclass(PHASES[name])())) == numbers(Surface(4, name))


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) for n in SOLVERS])
def test_solvers(name):
    channels = complex_normal(np.random.default_rng(0), 6, 3)
    parent = max_min_beamformer(channels, name)
    child = max_min_beamformer(channels, empty_subclass(SOLVERS[name])())
    assert (child.vector == parent.vector).all()
    assert child.upper_bound == parent.upper_bound


def test_a_subclass_that_draws_in_its_own_way_is_not_taken_for_rayleigh():
    class Frozen:
        def draw(self, num_nodes, num_antennas, seed, round):
            return super().draw(num_nodes, num_antennas, seed, 1)

    class OwnTaps(Multipath):
        def taps(self, *arguments):
            return tuple(abs(taps) for taps in super().taps(*arguments))

    assert not type("Mine", (Frozen, Rayleigh), {})().is_rayleigh
    assert not OwnTaps().is_rayleigh
    assert not Surface(k_factor=0).is_rayleigh


def test_a_mixin_replaces_a_compiled_solver():
    class FirstAntenna:
        def solve(self, channels):
            return [1, 0]

    solver = type("Mine", (FirstAntenna, SOLVERS["sca"]), {})()
    assert max_min_beamformer([[1, 5], [2, 5]], solver).gain == pytest.approx(1)


def test_draws_and_scenes_may_use_the_global_generators():
    class Noisy(Rayleigh):
        def draw(self, num_nodes, num_antennas, seed, round):
            return Channels(*np.random.randn(2, num_nodes, num_antennas))

    class Restless(Surface):
        def scene(self, num_nodes, num_antennas, seed, round):
            return super().scene(num_nodes, num_antennas, seed, random.randrange(1, 10**6))

    for model in (Noisy(), Restless(4, "random")):
        assert numbers(model) == numbers(model)


def test_a_surface_whose_draw_would_be_ignored_is_refused():
    class Frozen(Surface):
        def draw(self, num_nodes, num_antennas, seed, round):
            return super().draw(num_nodes, num_antennas, seed, 1)

    with pytest.raises(InputError, match="Override `scene`"):
        numbers(Frozen(4))
