"""The entry point: check and normalise the channels, run a solver, certify its answer."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import InputError, check_choice
from airfl_lightning.wireless.beamforming.dc import DC
from airfl_lightning.wireless.beamforming.eigen import Eigen
from airfl_lightning.wireless.beamforming.exact import Exact
from airfl_lightning.wireless.beamforming.random import Random
from airfl_lightning.wireless.beamforming.sca import SCA
from airfl_lightning.wireless.beamforming.sdr import SDR
from airfl_lightning.wireless.beamforming.solver import Solution, Solver

SOLVERS: dict[str, type[Solver]] = {
    "sca": SCA,
    "exact": Exact,
    "dc": DC,
    "sdr": SDR,
    "eigen": Eigen,
    "random": Random,
}

# Within these squared norms, gains and their ratios stay far inside double precision.
_MIN_POWER, _MAX_POWER = 1e-120, 1e120


@dataclass(frozen=True, eq=False)
class Beam:
    """A beamformer and its certificate: the optimum lies between `gain` and `upper_bound`.

    Attributes:
        vector: The unit vector `w`, `[N]` or `[batch, N]`. Its global phase makes `g_k^H w` real
            and positive at the first node that it reaches.
        gain: `min_k |g_k^H w|^2` for that vector; a float, or an array `[batch]`.
        upper_bound: A gain that no unit vector exceeds, shaped like `gain`.
    """

    vector: Complex
    gain: Any
    upper_bound: Any

    @property
    def gap_db(self) -> Any:
        """The most that a better beam could win, in dB; infinite where the gain is zero."""
        if isinstance(self.gain, float) and self.gain > 0:  # NumPy is slow on one number.
            return 10 * math.log10(self.upper_bound / self.gain)
        with np.errstate(divide="ignore", over="ignore"):
            return 10 * np.log10(np.divide(self.upper_bound, self.gain))


def max_min_beamformer(channels: ArrayLike, solver: str | Solver = "sca") -> Beam:
    """Maximise `min_k |g_k^H w|^2` over unit vectors `w`.

    The same channels give the same beam, alone or in a batch. A batch runs on one core, but `sca`
    and `exact` release Python's lock, so threads can share out calls.

    Args:
        channels: The `g_k` as rows, complex `[K, N]` or `[batch, K, N]`, at any scale.
        solver: A key of `SOLVERS`, or a `Solver` instance.

    Example:
        >>> beam = max_min_beamformer([[1, 0], [0, 1j]])
        >>> round(beam.gain, 6), round(beam.upper_bound, 6)
        (0.5, 0.5)
    """
    solver, given = as_solver(solver), as_complex(channels, "Channels")
    if given.ndim not in (2, 3) or 0 in given.shape[-2:]:
        raise InputError(
            "Channels must have shape [nodes, antennas] or [batch, nodes, antennas], with at "
            f"least one node and one antenna, not {list(given.shape)}."
        )
    solver.check(*given.shape[-2:])
    if given.ndim == 2:
        return _solve(given, solver)
    beams = [_solve(case, solver, f" in case {i} of the batch") for i, case in enumerate(given)]
    return Beam(
        np.reshape([beam.vector for beam in beams], (len(given), given.shape[2])),
        np.array([beam.gain for beam in beams]),
        np.array([beam.upper_bound for beam in beams]),
    )


def as_solver(solver: str | Solver) -> Solver:
    """The solver behind a key of `SOLVERS`, or the given one."""
    if isinstance(solver, Solver):
        return solver
    check_choice("solver", solver, SOLVERS)
    return SOLVERS[solver]()


def as_complex(channels: Any, name: str) -> Complex:
    """A contiguous complex array from lists, an array or a tensor. `name` begins any error."""
    try:
        if hasattr(channels, "resolve_conj"):  # A tensor, told without importing torch.
            channels = channels.detach().cpu().resolve_conj().resolve_neg().numpy()
        array = np.asarray(channels)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
    return np.asarray(array, np.complex128, order="C")


def _solve(channels: Complex, solver: Solver, where: str = "") -> Beam:
    from airfl_lightning.wireless.beamforming.kernels.certificate import certify, normalise

    normalised = channels.copy()
    weakest_power, unusable = normalise(normalised, _MIN_POWER, _MAX_POWER)
    if unusable >= 0:
        raise InputError(f"The channel of node {unusable}{where} {_fault(channels[unusable])}.")
    normalised.flags.writeable = False

    answer = solver.solve(normalised)
    proposed, proved = answer if isinstance(answer, Solution) else (answer, math.inf)
    vector, name = np.asarray(proposed), type(solver).__name__
    if vector.shape != channels.shape[1:] or vector.dtype.kind not in "iufc":
        raise InputError(
            f"`solver` {name} must return {channels.shape[1]} numbers, one for each antenna, "
            f"not {vector.dtype} of shape {vector.shape}."
        )
    vector = vector.astype(np.complex128)
    gain, bound = certify(normalised, vector)
    if math.isnan(gain):
        raise InputError(f"`solver` {name} returned a zero or non-finite vector.")
    if not proved >= gain * (1 - 1e-9):
        raise InputError(f"`solver` {name} gave a bound below its own gain.")
    return Beam(vector, gain * weakest_power, max(gain, min(bound, float(proved))) * weakest_power)


def _fault(channel: Complex) -> str:
    if not np.isfinite(channel).all():
        return "is not finite"
    if not channel.any():
        return "is zero, so no beam can reach it"
    return f"has a squared norm outside {_MIN_POWER:g} to {_MAX_POWER:g}"
