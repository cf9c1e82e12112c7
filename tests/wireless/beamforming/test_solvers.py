"""Each solver against something independent."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

from airfl_lightning.core.errors import SimulationError
from airfl_lightning.wireless.beamforming import DC, SCA, SDR, Exact, Random, max_min_beamformer
from airfl_lightning.wireless.beamforming.relaxation import Relaxation


def decibels(ratio):
    return 10 * np.log10(ratio)


def relaxed_optimum(channels):
    """The semidefinite relaxation, written the plain way."""
    matrix, gain = cp.Variable((channels.shape[1],) * 2, hermitian=True), cp.Variable()
    reached = cp.real(cp.sum(cp.multiply(channels.conj() @ matrix, channels), axis=1))
    constraints = [matrix >> 0, cp.real(cp.trace(matrix)) == 1, reached >= gain]
    return cp.Problem(cp.Maximize(gain), constraints).solve(solver="SCS", eps=1e-8)


def test_sca_finds_the_known_optimum(solved):
    channels, achieved, _ = solved
    assert decibels(achieved / max_min_beamformer(channels).gain).max() < 0.01


def test_sca_agrees_with_exact_on_fresh_draws(draw):
    channels = draw(100, 20, 3)
    loss = decibels(max_min_beamformer(channels, "exact").gain / max_min_beamformer(channels).gain)
    assert np.mean(loss < 0.01) >= 0.99
    assert loss.max() < 0.5


def test_more_starts_find_better_beams(draw):
    channels = draw(30, 60, 4)
    few, many = (max_min_beamformer(channels, SCA(starts)).gain for starts in (1, 64))
    assert decibels(many / few).mean() > 0.05


def test_sca_handles_a_large_array(draw):
    channels = 1 + draw(1000, 64)
    assert max_min_beamformer(channels).gap_db < 0.01


def test_exact_proves_the_known_optimum(solved):
    channels, achieved, bound = solved
    beam = max_min_beamformer(channels, Exact(tolerance_db=1e-4))
    assert beam.gap_db.max() <= 1e-4
    assert (beam.upper_bound >= achieved).all()
    assert (beam.gain <= bound).all()


def test_exact_matches_a_grid_over_the_sphere(draw):
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 300), np.linspace(0, 2 * np.pi, 600))
    grid = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)]).reshape(2, -1)
    for channels in draw(5, 12, 2):
        best = (np.abs(channels.conj() @ grid) ** 2).min(axis=0).max()
        beam = max_min_beamformer(channels, "exact")
        assert best <= beam.upper_bound <= best * 1.03


@pytest.fixture
def poor_first_beam(monkeypatch):
    """Leaves the branch and bound to find the optimum without `sca`."""
    monkeypatch.setattr(SCA, "solve", lambda _, channels: channels[0].copy())


@pytest.mark.usefixtures("poor_first_beam")
@pytest.mark.parametrize("max_boxes", [1, 10, 50, 1_000_000])
def test_exact_is_honest_at_any_work_limit(solved, max_boxes):
    channels, achieved, _ = solved
    beam = max_min_beamformer(channels, Exact(max_boxes=max_boxes))
    assert (beam.upper_bound >= achieved).all()
    assert (beam.gap_db.max() <= 0.001) == (max_boxes == 1_000_000)


@pytest.mark.parametrize("solver", ["sca", "random"])
def test_the_bound_is_close_to_the_relaxation(solver, draw):
    for channels in (draw(20, 4), draw(20, 2), draw(3, 5), 1 + draw(20, 4), 1 + draw(20, 8)):
        excess = max_min_beamformer(channels, solver).upper_bound / relaxed_optimum(channels)
        assert -1e-5 < decibels(excess) < 0.05


def test_the_lifted_problem_is_the_relaxation(draw):
    for channels in (draw(12, 3), draw(3, 6)):
        problem = Relaxation(channels)
        (values, vectors), gain = problem.solve()
        matrix = (vectors * values) @ vectors.conj().T
        assert gain == pytest.approx(relaxed_optimum(channels), rel=1e-5)
        matrix = problem.basis @ matrix @ problem.basis.conj().T
        reached = np.einsum("ka,ab,kb->k", channels.conj(), matrix, channels).real
        assert reached.min() == pytest.approx(gain, rel=1e-5)


@pytest.mark.slow
def test_dc_needs_its_penalty_to_grow(draw):
    channels = draw(8, 20, 2)
    optimum = max_min_beamformer(channels, "exact").gain
    grown = decibels(optimum / max_min_beamformer(channels, DC(penalty=0.05)).gain)
    held = decibels(optimum / max_min_beamformer(channels, DC(0.05, 1, max_steps=10)).gain)
    assert held.mean() > grown.mean() + 1


def test_dc_ends_at_a_local_optimum_that_the_relaxation_misses(draw):
    improved = 0
    for channels in draw(4, 20, 3):
        beam = max_min_beamformer(channels, DC(tolerance=1e-5))
        nearby = beam.vector + 0.01 * draw(5000, 3)
        gains = np.abs(nearby @ channels.conj().T).min(axis=1) / np.linalg.norm(nearby, axis=1)
        assert gains.max() ** 2 < beam.gain * 1.001
        improved += beam.gain > 1.1 * max_min_beamformer(channels, SDR(samples=1)).gain
    assert improved >= 2


@pytest.mark.parametrize("failing", [["CLARABEL"], ["CLARABEL", "SCS"]])
@pytest.mark.slow
def test_dc_falls_back_to_scs_and_then_says_so(failing, draw, monkeypatch):
    channels, solve = draw(6, 3), cp.Problem.solve
    expected = max_min_beamformer(channels, "dc").gain

    def unreliable(problem, solver, **options):
        if solver in failing:
            raise cp.SolverError
        return solve(problem, solver=solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", unreliable)
    if "SCS" in failing:
        with pytest.raises(SimulationError, match="`solver` sca"):
            max_min_beamformer(channels, "dc")
    else:
        assert max_min_beamformer(channels, "dc").gain == pytest.approx(expected, rel=0.01)


def test_sdr_is_optimal_for_three_nodes_and_gains_from_samples(draw):
    assert max_min_beamformer(draw(5, 3, 4), "sdr").gap_db.max() < 0.02
    channels = draw(4, 30, 4)
    few, many, other = (
        max_min_beamformer(channels, solver).gain for solver in (SDR(2), SDR(500), SDR(500, seed=1))
    )
    assert decibels(many / few).mean() > 1
    assert not np.allclose(many, other)


def test_sdr_draws_from_the_range_of_the_relaxed_solution(draw):
    channels = draw(30, 6)
    values, vectors = Relaxation(channels).solve()[0]
    beam = max_min_beamformer(channels, "sdr")
    null_space = vectors[:, values < 1e-5]
    assert null_space.size
    assert np.linalg.norm(beam.vector.conj() @ null_space) < 0.01
    assert beam.gain > 2 * np.abs(channels.conj() @ vectors[:, -1]).min() ** 2


def test_eigen_maximises_the_sum_of_the_gains(draw):
    channels = draw(9, 4)
    beam = max_min_beamformer(channels, "eigen")
    total = np.linalg.norm(channels.conj() @ beam.vector)
    assert total == pytest.approx(np.linalg.svd(channels, compute_uv=False)[0])


@pytest.mark.parametrize("rician_factor", [1, 100])
def test_random_is_uniform_over_the_rounds_of_one_seed(rician_factor, draw):
    channels = np.sqrt(rician_factor) + draw(500, 20, 4)
    vectors = max_min_beamformer(channels, Random(seed=3)).vector
    along_line_of_sight = np.abs(vectors.sum(axis=1)) ** 2 / 4
    assert stats.kstest(along_line_of_sight, stats.beta(1, 3).cdf).pvalue > 0.01
    assert not np.allclose(vectors[0], max_min_beamformer(channels[0], Random(seed=4)).vector)
