"""What `max_min_beamformer` promises whichever solver it runs, a user's own included."""

import numpy as np
import pytest

from airfl_lightning.wireless.beamforming import SOLVERS, Solver, max_min_beamformer

pytestmark = pytest.mark.filterwarnings("error")


class Careless(Solver):
    """Returns a list, of any length and phase."""

    def solve(self, channels):
        return list(-7j * channels.sum(axis=0) + 0.1 * channels[0])


OPTIMISING = ("sca", "exact", "dc", "sdr")


@pytest.fixture(params=[*SOLVERS, "own"])
def solver(request):
    return Careless() if request.param == "own" else request.param


def check(channels, beam):
    assert beam.vector.dtype == np.complex128
    assert np.linalg.norm(beam.vector) == pytest.approx(1, abs=1e-14)
    gain = min(abs(np.vdot(g, beam.vector)) ** 2 for g in channels)
    assert isinstance(beam.gain, float)
    assert beam.gain == pytest.approx(gain, rel=1e-9, abs=0)
    assert 0 < beam.gain <= beam.upper_bound
    assert beam.gap_db == pytest.approx(10 * np.log10(beam.upper_bound / gain), abs=1e-7)
    assert np.angle(np.vdot(channels[0], beam.vector)) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_gain_and_bound_enclose_the_known_optimum(solver, solved):
    for channels, achieved, bound in list(zip(*solved, strict=True))[:2]:
        beam = max_min_beamformer(channels, solver)
        check(channels, beam)
        assert beam.gain <= bound * (1 + 1e-9)
        assert beam.upper_bound >= achieved * (1 - 1e-9)


def closed_form(kind, draw):
    """Channels and their optimum."""
    g = draw(4)
    power = np.vdot(g, g).real
    unitary = np.linalg.qr(draw(4, 4))[0]
    norms = np.array([1, 30, 1000, 2.0])
    column = draw(6, 1)
    return {
        "one node": (g[None], power),
        "one antenna": (column, np.abs(column).min() ** 2),
        "one of each": (np.array([[2j]]), 4),
        "duplicates": (np.tile(g, (5, 1)), power),
        "collinear": (np.outer([3, -0.5j, 1000], g), power / 4),
        "identity": (np.eye(4), 1 / 4),
        "orthogonal": (unitary, 1 / 4),
        "fewer nodes": (unitary[:2] * [[1], [2]], 1 / (1 + 1 / 4)),
        "60 dB apart": (unitary * norms[:, None], 1 / np.sum(norms**-2)),
        "repeated axes": (np.tile(np.eye(3), (3, 1)), 1 / 3),
        # Real beams reach 1/4 at best; (1, j) gives every real direction one half.
        "real fan": (np.array([[np.cos(a), np.sin(a)] for a in np.arange(3) * np.pi / 3]), 1 / 2),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("one node", "one antenna", "one of each", "duplicates", "collinear", "identity"),
        *("orthogonal", "fewer nodes", "60 dB apart", "repeated axes", "real fan"),
    ],
)
def test_degenerate_channels(solver, kind, draw):
    channels, optimum = closed_form(kind, draw)
    beam = max_min_beamformer(channels, solver)
    check(channels, beam)
    assert optimum * (1 - 1e-9) <= beam.upper_bound <= optimum * 1.01
    if solver in OPTIMISING:
        shortfall = {"sdr": 0.4, "dc": 0.01}.get(solver, 1e-6)
        assert beam.gain >= optimum * (1 - shortfall)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_changes_only_the_units(solver, scale, draw):
    for channels in (draw(8, 3), draw(2, 4), draw(8, 3) * np.logspace(0, 3, 8)[:, None]):
        plain, scaled = (max_min_beamformer(channels * s, solver) for s in (1, scale))
        tolerance = 1e-4 if solver in ("dc", "sdr") else 1e-9
        np.testing.assert_allclose(scaled.vector, plain.vector, atol=tolerance)
        assert scaled.gain / scale**2 == pytest.approx(plain.gain, rel=tolerance)
        assert scaled.upper_bound / scale**2 == pytest.approx(plain.upper_bound, rel=1e-3)


def test_a_batch_equals_single_calls_in_any_order(solver, draw):
    channels = draw(4, 7, 3)
    before = channels.copy()
    batch = max_min_beamformer(channels, solver)
    assert batch.gap_db.shape == (4,)
    for case in (2, 0, 3, 1):
        single = max_min_beamformer(channels[case], solver)
        np.testing.assert_array_equal(single.vector, batch.vector[case])
        assert (single.gain, single.upper_bound) == (batch.gain[case], batch.upper_bound[case])
    np.testing.assert_array_equal(channels, before)


def test_nearby_channels_give_a_nearby_vector(solver, draw):
    channels = 1 + draw(3 if solver in ("dc", "sdr") else 100, 20, 4)
    nearby = channels * (1 + 1e-7 * draw(*channels.shape))
    vectors = [max_min_beamformer(g, solver).vector for g in (channels, nearby)]
    np.testing.assert_allclose(*vectors, atol=1e-3 if solver in ("dc", "sdr") else 1e-5)


def test_an_empty_batch_gives_empty_answers(solver):
    beam = max_min_beamformer(np.ones((0, 5, 3)), solver)
    assert (beam.vector.shape, beam.gain.shape, beam.gap_db.shape) == ((0, 3), (0,), (0,))
