"""The lifted problem in `U = w w^H`, shared by `dc` and `sdr`. Only this file uses cvxpy."""

import threading
import warnings
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.wireless.beamforming.spectrum import Spectrum

# Compiled problems are shared, and hold their parameters while they are solved.
_LOCK = threading.Lock()
_BACKENDS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"max_threads": 1},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 20_000},
}


class Relaxation:
    """Minimise `1 / t + Tr(P U)` with `g_k^H U g_k >= t`, `Tr(U) = 1` and `U` semidefinite.

    `1 / t` is the paper's Lambda, and `P` a penalty matrix. With fewer nodes than antennas the
    problem is posed in the span of the channels, which holds the optimum.

    Attributes:
        channels: The `g_k` as rows, in the coordinates of `U`.
        basis: Takes a beam in those coordinates to the antennas.
    """

    def __init__(self, channels: Complex) -> None:
        num_nodes, num_antennas = channels.shape
        if num_nodes < num_antennas:
            self.basis = np.linalg.qr(channels.T)[0]
        else:
            self.basis = np.eye(num_antennas, dtype=np.complex128)
        self.channels = channels @ self.basis.conj()
        # Each constraint is divided by its node's power, so unequal nodes stay well scaled.
        self._inverse_power = 1 / np.linalg.norm(channels, axis=1) ** 2
        outer = self.channels[:, :, None] * self.channels.conj()[:, None, :]
        self._lifted = _pack(outer) * self._inverse_power[:, None]

    def solve(self, penalty: Complex | None = None) -> tuple[Spectrum, float]:
        """The optimal `U`'s spectrum, and `t`."""
        num_nodes, size = self.channels.shape
        if size == 1:
            only = Spectrum(np.ones(1), np.ones((1, 1), np.complex128))
            return only, float(1 / self._inverse_power.max())
        with _LOCK, warnings.catch_warnings():
            # An inaccurate solve is harmless: a beam is judged by the gain it achieves.
            warnings.simplefilter("ignore", UserWarning)
            problem = _problem(num_nodes, size)
            parameters, variables = problem.param_dict, problem.var_dict
            parameters["lifted"].value = self._lifted
            parameters["inverse_power"].value = self._inverse_power
            parameters["penalty"].value = np.zeros(size**2) if penalty is None else _pack(penalty)
            for backend, options in _BACKENDS.items():
                try:
                    # A warm start would make the answer depend on the previous solve.
                    problem.solve(solver=backend, warm_start=False, **options)
                except cp.SolverError:
                    continue
                if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    spectrum = Spectrum(*np.linalg.eigh(_unpack(variables["U"].value, size)))
                    return spectrum, float(variables["t"].value)
        raise SimulationError(
            "Neither Clarabel nor SCS could solve the lifted beamforming problem for these "
            "channels. Use `solver` sca."
        )


def _pack(hermitian: Complex) -> Real:
    """`Re + Im`, flattened: N^2 real numbers whose dot products are `Tr(A B)`."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def _unpack(packed: Real, size: int) -> Complex:
    square = packed.reshape(size, size)
    return (square + square.T) / 2 + 0.5j * (square - square.T)


@lru_cache(maxsize=8)
def _problem(num_nodes: int, size: int) -> Any:
    """Parametrised, so that cvxpy compiles it once for each shape."""
    packed, gain = cp.Variable(size**2, name="U"), cp.Variable(name="t")
    lifted = cp.Parameter((num_nodes, size**2), name="lifted")
    inverse_power = cp.Parameter(num_nodes, name="inverse_power")
    penalty = cp.Parameter(size**2, name="penalty")
    square = cp.reshape(packed, (size, size), order="C")
    real, imag = (square + square.T) / 2, (square - square.T) / 2
    return cp.Problem(
        cp.Minimize(cp.inv_pos(gain) + penalty @ packed),
        [
            lifted @ packed >= gain * inverse_power,
            cp.trace(square) == 1,
            cp.bmat([[real, -imag], [imag, real]]) >> 0,
        ],
    )
