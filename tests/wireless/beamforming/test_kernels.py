"""The inner solver against SciPy, and where compiled code is kept."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.optimize import nnls

from airfl_lightning.wireless.beamforming.kernels import compiler
from airfl_lightning.wireless.beamforming.kernels.halfspaces import new_polyhedron, shortest_point
from airfl_lightning.wireless.beamforming.kernels.products import dot, response


@numba.njit
def shortest_lengths(problems, floors):
    """Each solve starts from the active set of the one before."""
    p, lengths = new_polyhedron(floors, problems.shape[2]), np.zeros(len(problems))
    for case in range(len(problems)):
        for index in np.ndindex(p.rows.shape):
            p.rows[index] = problems[case][index]
        lengths[case] = shortest_point(p, np.inf)
    return lengths


@pytest.mark.parametrize(("count", "dimension"), [(3, 8), (10, 4), (40, 8)])
@pytest.mark.slow
def test_shortest_point_matches_non_negative_least_squares(count, dimension):
    rng = np.random.default_rng(0)
    problems = rng.standard_normal((200, count, dimension)) + 0.5
    problems[:, 1] = problems[:, 0]
    problems /= np.linalg.norm(problems, axis=2, keepdims=True)
    floors = rng.uniform(-0.1, 1, count)
    for rows, length in zip(problems, shortest_lengths(problems, floors), strict=True):
        # The residual is 1 / sqrt(1 + length), and zero when the half-spaces do not meet.
        residual = nnls(np.vstack([rows.T, floors]), np.eye(dimension + 1)[-1])[1]
        assert 1 / np.sqrt(1 + length) == pytest.approx(residual, abs=1e-9)


def test_a_kernel_runs_where_no_folder_is_writable(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert compiler.kernel(lambda x: 2 * x)(4) == 8


@pytest.mark.slow
def test_an_edit_to_a_helper_in_another_file_reaches_a_cached_kernel(tmp_path):
    shutil.copy(compiler.__file__, tmp_path)
    (tmp_path / "outer.py").write_text(
        "from compiler import kernel\nfrom inner import value\n"
        "@kernel\ndef outer():\n    return value()\n"
        "print(outer(), len(outer.stats.cache_hits))"
    )

    def printed(value):
        inner = f"from compiler import helper\n@helper\ndef value():\n    return {value}"
        (tmp_path / "inner.py").write_text(inner)
        return subprocess.check_output([sys.executable, "-B", tmp_path / "outer.py"]).split()

    assert [printed(1), printed(1), printed(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


@pytest.mark.parametrize("antennas", [1, 2, 3, 4, 7, 64])
def test_inner_products_match_numpy(antennas):
    both = numba.njit(lambda a, b: (dot(a[1:], b[1:]), response(a, b)))
    a, b = np.random.default_rng(antennas).normal(size=(2, 2 * antennas))
    real, parts = both(a, b)
    assert real == pytest.approx(a[1:] @ b[1:], rel=1e-12)
    assert complex(*parts) == pytest.approx(np.vdot(a.view(complex), b.view(complex)), rel=1e-12)


@pytest.mark.slow
def test_freshly_compiled_and_cached_code_give_the_same_bits(tmp_path):
    script = """
import numpy as np
from airfl_lightning.wireless import max_min_beamformer

beam = max_min_beamformer(np.random.default_rng(0).normal(size=(50, 20, 8)).view(complex))
print(beam.vector.tolist(), beam.upper_bound.tolist())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2)
    )
    assert list(tmp_path.rglob("*.nbc"))
    assert fresh == cached
