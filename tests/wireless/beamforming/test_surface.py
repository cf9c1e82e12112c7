import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import max_min_beamformer, max_min_surface
from airfl_lightning.wireless.beamforming.kernels.reflection import Links, climb


@pytest.fixture
def links(draw):
    return lambda nodes, antennas, elements: (
        draw(nodes, antennas),
        draw(antennas, elements),
        draw(nodes, elements),
    )


def checked_gain(direct, to_server, to_surface, **options):
    """The answer's gain, recomputed node by node from its definition."""
    best = max_min_surface(direct, to_server, to_surface, **options)
    np.testing.assert_allclose(abs(best.phases), np.ones(to_server.shape[1]))
    assert np.linalg.norm(best.vector) == pytest.approx(1)
    signals = [
        np.vdot(best.vector, d + to_server @ (best.phases * r))
        for d, r in zip(direct, to_surface, strict=True)
    ]
    assert np.angle(signals[0]) == pytest.approx(0, abs=1e-9)
    assert best.gain == pytest.approx(min(abs(s) ** 2 for s in signals), rel=1e-9, abs=0)
    return best.gain


@pytest.mark.parametrize("elements", [1, 7, 400])
@pytest.mark.parametrize("direct_scale", [0, 1, 100])
def test_one_node_and_one_antenna_align_every_path(links, elements, direct_scale):
    direct, to_server, to_surface = links(1, 1, elements)
    direct *= direct_scale
    aligned = abs(direct).sum() + abs(to_server * to_surface).sum()
    assert checked_gain(direct, to_server, to_surface) == pytest.approx(aligned**2, rel=1e-6)


@pytest.mark.parametrize(
    ("nodes", "antennas", "elements", "grid"), [(4, 1, 2, 300), (5, 1, 3, 50), (3, 2, 2, 24)]
)
@pytest.mark.slow
def test_no_point_of_a_grid_is_better(links, nodes, antennas, elements, grid):
    circle = np.exp(2j * np.pi * np.arange(grid) / grid)
    phases = np.array(list(itertools.product(circle, repeat=elements)))
    beams = np.ones((1, 1))
    if antennas == 2:
        tilts = np.linspace(0, np.pi / 2, grid)
        beams = np.array([(np.cos(tilt), np.sin(tilt) * z) for tilt in tilts for z in circle])
    for _ in range(8):
        direct, to_server, to_surface = links(nodes, antennas, elements)
        channels = direct + (phases[:, None] * to_surface) @ to_server.T
        brute = abs(channels @ beams.conj().T).min(axis=1).max() ** 2
        assert 0.999 * brute <= checked_gain(direct, to_server, to_surface) <= 1.3 * brute


def test_solved_cases():
    """`best_known` is the best of 24 starts of a separate solver, built on SciPy."""
    with np.load(Path(__file__).with_name("surface_cases.npz")) as cases:
        names = ("direct", "surface_to_server", "node_to_surface")
        gains = [checked_gain(*case) for case in zip(*(cases[n] for n in names), strict=True)]
        assert np.mean(10 * np.log10(cases["best_known"] / gains)) < 0.1


def test_a_surface_that_reflects_nothing_leaves_the_plain_beam(links):
    direct, to_server, to_surface = links(12, 3, 5)
    plain = max_min_beamformer(direct).gain
    assert checked_gain(direct, 0 * to_server, to_surface) == pytest.approx(plain)
    assert checked_gain(direct, to_server, 0 * to_surface, starts=1) == pytest.approx(plain)


def test_the_answer_repeats_and_ignores_the_links_scale(links):
    direct, to_server, to_surface = links(6, 2, 8)
    first = max_min_surface(direct, to_server, to_surface)
    again = max_min_surface(direct.tolist(), np.asfortranarray(to_server), to_surface)
    np.testing.assert_array_equal(first.phases, again.phases)
    weak = checked_gain(1e-20 * direct, 1e5 * to_server, 1e-25 * to_surface)
    assert weak * 1e40 == pytest.approx(first.gain, rel=1e-3)


def test_a_node_far_stronger_than_the_others_costs_nothing(links):
    direct, to_server, to_surface = links(2, 1, 10)
    direct[0] *= 1e8
    aligned = abs(direct[1]).sum() + abs(to_server * to_surface[1]).sum()
    assert checked_gain(direct, to_server, to_surface) == pytest.approx(aligned**2, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [[1]], [[1]]), r"`direct` must have shape \[K, N\]"),
        (([[1]], [[]], [[]]), "`surface_to_server` must have shape"),
        (([[1]], [[1], [1]], [[1, 1]]), r"disagree.*`surface_to_server` \[N, L\] is \[2, 1\]"),
        (([[1]], [[1]], [[np.nan]]), "`node_to_surface` has an entry"),
        (([[1]], [["a"]], [[1]]), "`surface_to_server` must be an array of numbers"),
        (([[1], [0]], [[1, 0]], [[1, 1], [0, 1]]), "Node 1 has no path"),
        (([[1e200]], [[1]], [[1]]), "node 0 have a power outside"),
        (([[1]], [[1]], [[1]], 0), "`starts` must"),
        (([[1]], [[1]], [[1]], 10**9), "`starts`.*past the limit"),
    ],
)
def test_bad_links_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        max_min_surface(*arguments)


@pytest.mark.parametrize(("doublings", "shift"), [(0, 0.0), (4, 0.0), (3, 2.5)])
def test_the_climb_ends_where_the_stated_cost_is_flat(links, doublings, shift):
    direct, to_server, to_surface = links(7, 3, 5)

    def cost(point):
        beam = point[5:].view(complex)
        signals = (direct + (to_surface * np.exp(1j * point[:5])) @ to_server.T) @ beam
        gains = abs(signals / np.linalg.norm(beam)) ** 2
        return np.log(np.sum((gains + shift) ** -(2.0**doublings))) / 2**doublings

    by_node = np.hstack([to_surface, direct])
    matrices = (by_node, by_node.T, to_server, to_server.T)
    packed = Links(*(np.ascontiguousarray(m.conj()).view(float) for m in matrices))
    points, costs = np.random.default_rng(0).normal(size=(3, 11)), np.empty(3)
    climb(packed, points, doublings, shift, 1000, costs)
    for point, reported in zip(points, costs, strict=True):
        assert reported == pytest.approx(cost(point))
        assert abs(approx_fprime(point, cost)).max() < 1e-4
