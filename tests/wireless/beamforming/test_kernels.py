"""The inner solver against SciPy, and where compiled code is kept."""

import os
import subprocess
import sys
import tempfile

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


@pytest.fixture
def unwritable_install(tmp_path, monkeypatch):
    """Files stand where the folders would go, which stops even the superuser."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "tmp").mkdir()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    numba.config.reload_config()
    monkeypatch.setattr(compiler, "__file__", str(tmp_path / "compiler.py"))
    monkeypatch.setattr(compiler.platformdirs, "user_cache_path", lambda _: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(compiler, "_cache_folder", compiler._cache_folder.__wrapped__)


def double(x):
    return 2 * x


@pytest.mark.usefixtures("unwritable_install")
@pytest.mark.parametrize(
    ("blocked", "cached_in"), [([], {"home"}), (["home"], {"tmp"}), (["home", "tmp"], set())]
)
def test_the_cache_goes_to_the_first_writable_folder(blocked, cached_in, tmp_path):
    for name in blocked:
        if (tmp_path / name).exists():
            (tmp_path / name).rmdir()
        (tmp_path / name).touch()
    before = numba.config.CACHE_DIR
    assert compiler.kernel(double)(4) == 8
    assert {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.nbc")} == cached_in
    assert before == numba.config.CACHE_DIR


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.usefixtures("unwritable_install")
def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path):
    (tmp_path / "home").touch()
    compiler._cache_folder().parent.chmod(0o777)
    assert compiler._cache_folder() is None


@pytest.mark.usefixtures("unwritable_install")
def test_changing_any_kernel_source_changes_the_cache(tmp_path):
    before = compiler._cache_folder()
    (tmp_path / "helper.py").write_text("changed = True")
    assert compiler._cache_folder() != before


@pytest.mark.usefixtures("unwritable_install")
def test_unlike_processors_get_separate_caches(monkeypatch):
    llvm, folders = compiler.llvmlite.binding, {compiler._cache_folder()}
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "another")
    folders.add(compiler._cache_folder())
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: llvm.targets.FeatureMap(avx=False))
    assert len(folders | {compiler._cache_folder()}) == 3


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
