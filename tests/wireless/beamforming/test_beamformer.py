"""The entry point: what it accepts, what it refuses, and what it loads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.beamforming import (
    DC,
    SCA,
    SDR,
    Exact,
    Random,
    Solution,
    Solver,
    max_min_beamformer,
)


class Fixed(Solver):
    def __init__(self, answer):
        self.answer = answer

    def solve(self, channels):
        return self.answer


@pytest.mark.parametrize(
    ("value", "fault"),
    [(0, "is zero"), (np.nan, "not finite"), (np.inf, "not finite"), (1e200, "squared norm")],
)
def test_a_bad_node_is_named(value, fault, draw):
    channels = draw(3, 5, 2)
    channels[1, 4] = value
    with pytest.raises(InputError, match=f"node 4 in case 1 .*{fault}"):
        max_min_beamformer(channels)
    with pytest.raises(InputError, match=f"node 4 [ih].*{fault.removeprefix('is ')}"):
        max_min_beamformer(channels[1])


@pytest.mark.parametrize(
    "channels",
    [[1, 2], np.ones((2, 0)), np.ones((0, 2)), np.ones((1,) * 4), [[1, 2], [3]], [["1"]], None],
)
def test_what_is_not_a_channel_matrix_is_refused(channels):
    with pytest.raises(InputError, match="Channels must"):
        max_min_beamformer(channels)


@pytest.mark.parametrize("solver", ["SCA", None, SCA])
def test_an_unknown_solver_is_refused_with_the_choices(solver):
    with pytest.raises(InputError, match="`solver` must be one of sca, exact, dc"):
        max_min_beamformer([[1]], solver)


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [
        (SCA, "starts", 0),
        (Exact, "tolerance_db", 0),
        (Exact, "max_boxes", 10**12),
        (DC, "penalty", float("nan")),
        (DC, "growth", 0.5),
        (DC, "tolerance", 1),
        (DC, "max_steps", 1.5),
        (SDR, "samples", 0),
        (SDR, "seed", -1),
        (Random, "seed", -1),
    ],
)
def test_a_bad_option_is_named(solver, option, value):
    with pytest.raises(InputError, match=f"`{option}` "):
        solver(**{option: value})


@pytest.mark.parametrize(
    "answer",
    [None, [1, 2, 3], [0, 0], [1, np.nan], [np.inf, 1], Solution(np.ones(2), upper_bound=0.1)],
)
def test_a_solver_that_breaks_the_contract_is_named(answer):
    with pytest.raises(InputError, match="`solver` Fixed"):
        max_min_beamformer(np.eye(2), Fixed(answer))


def test_a_beam_that_misses_a_node_has_an_infinite_gap():
    beam = max_min_beamformer(np.eye(2), Fixed([0, 3j]))
    np.testing.assert_allclose(beam.vector, [0, 1])
    assert (beam.gain, beam.gap_db) == (0, np.inf)
    assert beam.upper_bound == pytest.approx(0.5, rel=0.01)


def test_a_subclass_of_a_compiled_solver_is_obeyed(draw):
    class FirstAntennaOff(SCA):
        def solve(self, channels):
            return np.r_[0, super().solve(channels[:, 1:])]

    channels = draw(6, 3)
    beam = max_min_beamformer(channels, FirstAntennaOff())
    assert beam.vector[0] == 0
    assert beam.gain == pytest.approx(max_min_beamformer(channels[:, 1:]).gain)


def test_lists_views_and_tensors_give_the_same_beam(draw):
    import torch

    channels = draw(5, 3).astype(np.complex64)
    expected = max_min_beamformer(channels.astype(np.complex128)).vector
    tensor = torch.from_numpy(channels.conj()).requires_grad_().conj()
    for same in (channels, channels.tolist(), np.asfortranarray(channels), tensor):
        np.testing.assert_array_equal(max_min_beamformer(same).vector, expected)


@pytest.mark.parametrize("solver", ["sca", "exact"])
@pytest.mark.slow
def test_ones_own_threads_change_nothing(solver, draw):
    channels = draw(101, 10, 3)
    with ThreadPoolExecutor(3) as pool:
        vectors = list(pool.map(lambda case: max_min_beamformer(case, solver).vector, channels))
    np.testing.assert_array_equal(vectors, max_min_beamformer(channels, solver).vector)


@pytest.mark.parametrize("length", [1e-310, 1e300])
def test_a_solvers_vector_may_have_any_length_and_is_left_as_it_was(length):
    answer = length * np.array([1, 1j])
    assert max_min_beamformer(np.eye(2), Fixed(answer)).gain == pytest.approx(0.5)
    assert answer.tolist() == [length, length * 1j]


@pytest.mark.slow
def test_libraries_load_on_demand_from_the_cache_and_in_silence():
    max_min_beamformer([[1, 2]])
    script = """
import sys
from airfl_lightning.wireless.beamforming import max_min_beamformer
assert not {"numba", "cvxpy", "torch"} & set(sys.modules)
channels = [[1, 2], [1j, 3], [2, -1]]
max_min_beamformer(channels)
assert not {"cvxpy", "torch"} & set(sys.modules)
from airfl_lightning.wireless.beamforming.kernels.multistart import search
assert search.stats.cache_hits and not search.stats.cache_misses
max_min_beamformer(channels, "dc")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
