"""What every channel model promises."""

import pickle
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from jsonargparse import ArgumentParser

from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.channels import (
    CHANNELS,
    ChannelModel,
    Channels,
    FromFile,
    export_channels,
)

ROUNDS = 6


class Wandering(ChannelModel):
    """A user's model in which every field changes from round to round."""

    def draw(self, num_nodes, num_antennas, seed, round):
        rng = generator(seed, Stream.UPLINK_FADING, round)
        uplink, downlink = complex_normal(rng, 2, num_nodes, num_antennas)
        if round % 2:
            return Channels(uplink, downlink)
        return Channels(
            uplink, uplink.conj(), reciprocal=True, positions=rng.normal(size=(num_nodes, 3))
        )


MODELS = {**CHANNELS, "Wandering": Wandering}
CASES = [
    *((name, {}) for name in MODELS if name != "Sionna"),  # It is slow, and has its own tests.
    ("Surface", {"phases": "random", "phase_bits": 2, "correlation": 0.5, "reciprocal": True}),
    ("Rician", {"line_of_sight": "ula", "correlation": 0.9}),
    ("Rayleigh", {"reciprocal": True, "correlation": -0.5}),
    ("Rayleigh", {"radius_m": 200, "inner_radius_m": 10, "shadowing_db": 8}),
    ("FromFile", {"downlink_variable": "G", "gain_db": -70}),
]


@pytest.fixture(params=[(5, 3), (1, 1), (2, 4)], ids=str)
def size(request):
    return request.param


@pytest.fixture(params=CASES, ids=str)
def make(request, size, tmp_path):
    name, options = request.param
    if name == "FromFile":
        uplink, downlink = complex_normal(np.random.default_rng(0), 2, ROUNDS, *size)
        np.savez(tmp_path / "h.npz", H=uplink, G=downlink)
        options = {"path": str(tmp_path / "h.npz"), "variable": "H", **options}
    if name == "SurfaceFromFile":
        shapes = {
            "direct": size,
            "surface_to_server": (size[1], 4),
            "node_to_surface": (size[0], 4),
        }
        rng = np.random.default_rng(0)
        np.savez(
            tmp_path / "s.npz", **{n: complex_normal(rng, ROUNDS, *s) for n, s in shapes.items()}
        )
        options = {"path": str(tmp_path / "s.npz"), "phases": "random"}
    return lambda: MODELS[name](**options)


def bits(channels):
    values = (getattr(channels, field.name) for field in fields(Channels))
    return [(v.dtype, v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values]


def test_shapes_and_types(make, size):
    model = make()
    model.check(*size, 0, ROUNDS)
    channels = model.draw(*size, 0, 1)
    for link in (channels.uplink, channels.downlink):
        assert (link.shape, link.dtype) == (size, np.complex128)
    for gain in (channels.uplink_path_gain, channels.downlink_path_gain):
        assert (gain.shape, gain.dtype) == (size[:1], np.float64)
    assert channels.reciprocal is np.array_equal(channels.downlink, channels.uplink.conj())
    assert model.fingerprint() == make().fingerprint()


@pytest.mark.slow
def test_any_order_of_calls_gives_the_same_bits(make, size):
    model = make()
    for seed, round in [(0, 4), (0, 5), (0, 5), (0, 2), (1, 3), (0, 6), (0, 1), (1, 1)]:
        assert bits(model.draw(*size, seed, round)) == bits(make().draw(*size, seed, round))
    assert bits(model.draw(*size, 0, 1)) != bits(model.draw(*size, 0, 2))


def test_a_used_model_can_be_sent_to_a_worker(make, size):
    model = make()
    if type(model) in CHANNELS.values():
        model.draw(*size, 0, 2)
        model = pickle.loads(pickle.dumps(model))
    assert bits(model.draw(*size, 0, 3)) == bits(make().draw(*size, 0, 3))


@pytest.mark.slow
def test_an_export_replays_every_field_bit_for_bit(make, size, tmp_path):
    model, file = make(), tmp_path / "my run.npz"
    export_channels(model, file, *size, 3, ROUNDS)
    replay = FromFile(path=str(file))
    replay.check(*size, 99, ROUNDS)
    for round in range(1, ROUNDS + 1):
        assert bits(replay.draw(*size, 99, round)) == bits(model.draw(*size, 3, round))


@pytest.mark.parametrize("name", CHANNELS)
def test_every_option_has_help_and_survives_the_command_line(name):
    parser = ArgumentParser(exit_on_error=False)
    options = parser.add_class_arguments(CHANNELS[name], "channel")
    described = {action.dest for action in parser._actions if action.help}
    assert set(options) <= described
    typed = {"positions": "[[1, 2, 0]]", "area": "[0, 20, -10, 10]"}
    expected = {"positions": [[1, 2, 0]], "area": (0, 20, -10, 10)}
    if name == "Sionna":
        del typed["area"], expected["area"]
    if name == "SurfaceFromFile":
        typed = expected = {"path": "a b.mat", "phases": "random"}
    if name == "FromFile":
        typed = expected = {"path": "a b.mat", "variable": "d{1}.u{:}", "axes": "node[1,5],antenna"}
    parsed = parser.parse_args([f"--channel.{key}={value}" for key, value in typed.items()])
    assert {key: parsed.channel[key] for key in typed} == expected


@pytest.mark.slow
def test_file_libraries_load_only_when_needed():
    code = (
        "import sys, airfl_lightning.wireless.channels;"
        "print([m for m in ('h5py', 'scipy.io', 'torch', 'sionna') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
