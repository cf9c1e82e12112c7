"""Large problems are solved in a time that suits them, or are refused at once."""

import tracemalloc

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import SOLVERS, max_min_beamformer, max_min_surface


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_thousands_of_antennas_cost_little_with_few_nodes(solver, draw):
    few = draw(3, 3)
    many = few @ np.linalg.qr(draw(8000, 3))[0].T  # The same problem, in a larger space.
    expected, optimum = (max_min_beamformer(few, name) for name in (solver, "exact"))
    tracemalloc.start()
    beam = max_min_beamformer(many, solver)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 8000**2 * 8  # Half of one matrix over all pairs of antennas.
    assert optimum.gain * (1 - 1e-9) <= beam.upper_bound <= optimum.gain * 1.01
    if solver != "random":
        assert beam.gain == pytest.approx(expected.gain, rel=0.01)


@pytest.mark.slow
def test_a_huge_surface_still_aligns_its_paths(draw):
    to_server, to_surface = draw(2, 1, 5_000)
    best = max_min_surface([[0]], to_server, to_surface)
    assert best.gain == pytest.approx(abs(to_server * to_surface).sum() ** 2, rel=0.01)


@pytest.mark.parametrize("solver", ["sdr", "dc"])
def test_lifted_solvers_refuse_what_would_take_hours_or_not_fit(solver, monkeypatch):
    with pytest.raises(InputError, match="unlike sca, is too slow at this size: 1,000"):
        max_min_beamformer(np.ones((1000, 1000)), solver)
    monkeypatch.setattr("airfl_lightning.core.memory.available_memory", lambda: 10**9)
    with pytest.raises(InputError, match="would need"):
        max_min_beamformer(np.ones((20_000, 16)), solver)


def test_no_solver_takes_thousands_of_both_nodes_and_antennas():
    with pytest.raises(InputError, match="A beam for 4000 nodes on 4000 antennas"):
        SOLVERS["sca"]().check(4000, 4000)
