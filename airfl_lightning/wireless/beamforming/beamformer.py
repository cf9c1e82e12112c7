"""The entry point: check and normalise the channels, run a solver, certify its answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.errors import InputError, check_choice
from airfl_lightning.wireless.beamforming.dc import DC
from airfl_lightning.wireless.beamforming.eigen import Eigen
from airfl_lightning.wireless.beamforming.exact import Exact
from airfl_lightning.wireless.beamforming.random import Random
from airfl_lightning.wireless.beamforming.sca import SCA
from airfl_lightning.wireless.beamforming.sdr import SDR
from airfl_lightning.wireless.beamforming.solver import Complex, Real, Solver
from airfl_lightning.wireless.beamforming.threads import for_each_block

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
        with np.errstate(divide="ignore", over="ignore"):
            gap = 10 * np.log10(np.divide(self.upper_bound, self.gain))
        return gap if gap.ndim else float(gap)


def max_min_beamformer(channels: ArrayLike, solver: str | Solver = "sca") -> Beam:
    """Maximise `min_k |g_k^H w|^2` over unit vectors `w`.

    Args:
        channels: The `g_k` as rows, complex `[K, N]` or `[batch, K, N]`, at any scale.
        solver: A key of `SOLVERS`, or a `Solver` instance.

    Example:
        >>> beam = max_min_beamformer([[1, 0], [0, 1j]])
        >>> round(beam.gain, 6), round(beam.upper_bound, 6)
        (0.5, 0.5)
    """
    solver, given = as_solver(solver), _checked(channels)
    solver.check(*given.shape[-2:])
    weakest_power = _weakest_power(given)
    parts = given.reshape(-1, *given.shape[-2:]).view(np.float64)
    normalised = (parts / np.sqrt(weakest_power)[:, None, None]).view(np.complex128)
    normalised.flags.writeable = False

    vectors, proved = solver._solve_batch(normalised)
    gains, bounds = _certify(normalised, vectors)
    if not (proved >= gains * (1 - 1e-9)).all():
        raise InputError(f"`solver` {type(solver).__name__} gave a bound below its own gain.")
    bounds = np.maximum(np.minimum(bounds, proved), gains) * weakest_power
    gains *= weakest_power
    if given.ndim == 2:
        return Beam(vectors[0], float(gains[0]), float(bounds[0]))
    return Beam(vectors, gains, bounds)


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


def _checked(channels: ArrayLike) -> Complex:
    array = as_complex(channels, "Channels")
    if array.ndim not in (2, 3) or 0 in array.shape[-2:]:
        raise InputError(
            "Channels must have shape [nodes, antennas] or [batch, nodes, antennas], with at "
            f"least one node and one antenna, not {list(array.shape)}."
        )
    return array


def _weakest_power(channels: Complex) -> Real:
    """`min_k ||g_k||^2` for each case, `[batch]`. Refuses the first unusable node."""
    parts = channels.view(np.float64)
    power = np.einsum("...i,...i->...", parts, parts)
    usable = (power >= _MIN_POWER) & (power <= _MAX_POWER)
    if not usable.all():
        index = tuple(np.argwhere(~usable)[0])
        if not np.isfinite(channels[index]).all():
            fault = "is not finite"
        elif not channels[index].any():
            fault = "is zero, so no beam can reach it"
        else:
            fault = f"has a squared norm outside {_MIN_POWER:g} to {_MAX_POWER:g}"
        case = f" in case {index[0]} of the batch" if len(index) == 2 else ""
        raise InputError(f"The channel of node {index[-1]}{case} {fault}.")
    return power.reshape(-1, power.shape[-1]).min(axis=1)


def _certify(channels: Complex, vectors: Complex) -> tuple[Real, Real]:
    """Give `vectors` unit norm and the canonical phase in place; return gains and bounds."""
    from airfl_lightning.wireless.beamforming.kernels.certificate import certify

    gains, bounds = np.empty(len(channels)), np.empty(len(channels))
    for_each_block(
        lambda block: certify(channels[block], vectors[block], gains[block], bounds[block]),
        len(channels),
    )
    return gains, bounds
