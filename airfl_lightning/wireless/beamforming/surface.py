"""Choosing a reflecting surface's phases together with the server's beam."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.beamforming.beamformer import as_complex, max_min_beamformer


class _Heat(NamedTuple):
    """One stage of the race between starting points.

    Attributes:
        share: The part of the starts that takes part, best first; at least one does.
        doublings: The smoothed minimum has the exponent `2^doublings`.
        shift: Added to every gain, in units of a first rough answer. It lets a node's signal pass
            through zero, which is otherwise a wall between local optima.
        steps: The most steps for each point.
    """

    share: float
    doublings: int
    shift: float
    steps: int


_ROUGH = _Heat(0, 2, 0, 30)
_SMOOTH_RACE = (
    _Heat(1, 3, 8, 15),
    _Heat(3 / 8, 3, 8, 25),
    _Heat(1 / 6, 4, 2, 35),
    _Heat(1 / 16, 4, 0, 40),
    _Heat(1 / 32, 6, 0, 50),
    _Heat(0, 8, 0, 60),
)
# With few elements, smoothing can lead every start to one peak that is not the highest.
_SHARP_RACE = (_Heat(1, 4, 0, 12), _Heat(1 / 4, 6, 0, 25), _Heat(1 / 16, 8, 0, 40))
_MOST_ELEMENTS_FOR_SHARP = 16
_FINAL = _Heat(0, 11, 0, 80)
# Beyond this, a climb takes longer and the peaks differ less: steps grow, and starts shrink.
_USUAL_ELEMENTS = 40
_USUAL_STARTS = 64
# Beyond this, longer climbs win only hundredths of a dB, so steps shrink to hold the time.
_MANY_ELEMENTS = 4096
# The beam's length over sqrt(L), at which a step turns it about as usefully as it turns the phases.
_BEAM_LENGTH = 1.2
_LAYOUTS = {"direct": "[K, N]", "surface_to_server": "[N, L]", "node_to_surface": "[K, L]"}


@dataclass(frozen=True, eq=False)
class SurfaceBeam:
    """A beam and a surface's phases. They are a local optimum, with no bound on the global one.

    Attributes:
        vector: The unit vector `v`, `[N]`, with its global phase as in `Beam`.
        phases: Complex numbers of modulus 1, `[L]`.
        gain: `min_k |v^H h_k|^2` for the two.
    """

    vector: Complex
    phases: Complex
    gain: float


def max_min_surface(
    direct: ArrayLike,
    surface_to_server: ArrayLike,
    node_to_surface: ArrayLike,
    starts: int | None = None,
) -> SurfaceBeam:
    """Maximise `min_k |v^H h_k|^2` over unit vectors `v` and a surface's unit-modulus phases.

    Node k's channel is `h_k = direct[k] + surface_to_server @ (phases * node_to_surface[k])`.

    Args:
        direct: The nodes' links to the server's antennas, complex `[K, N]`. May be zero.
        surface_to_server: The L elements' links to the antennas, `[N, L]`.
        node_to_surface: The nodes' links to the elements, `[K, L]`.
        starts: How many fixed, pseudo-random starting points race each other. By default 64, and
            fewer (down to 8) beyond 40 elements.

    Example:
        >>> best = max_min_surface([[1]], [[1, 1j]], [[2, -3]])
        >>> round(best.gain, 6)  # All three paths arrive in phase: (1 + 2 + 3)^2.
        36.0
    """
    direct, to_server, to_surface = _checked(direct, surface_to_server, node_to_surface)
    if starts is None:
        starts = max(8, min(_USUAL_STARTS, _USUAL_STARTS * _USUAL_ELEMENTS // to_server.shape[1]))
    check_count("starts", starts)
    limits.SOLVER_STARTS.check("starts", starts)
    phases, vector = _race(*_normalised(direct, to_server, to_surface), starts)
    channels = direct + (to_surface * phases) @ to_server.T
    # The race ends on a smoothed minimum. For its phases, the beam can be made exact.
    beam = max_min_beamformer(channels)
    signals = channels.conj() @ vector
    if (gain := float(np.abs(signals).min() ** 2)) <= beam.gain:
        return SurfaceBeam(beam.vector, phases, beam.gain)
    return SurfaceBeam(vector * np.exp(-1j * np.angle(signals[0])), phases, gain)


def _checked(*links: ArrayLike) -> list[Complex]:
    arrays = []
    for (name, layout), link in zip(_LAYOUTS.items(), links, strict=True):
        arrays.append(array := as_complex(link, f"`{name}`"))
        if array.ndim != 2 or not array.size:
            raise InputError(f"`{name}` must have shape {layout}, not {list(array.shape)}.")
        if not np.isfinite(array).all():
            raise InputError(f"`{name}` has an entry that is NaN or infinite.")
    (nodes, antennas), elements = arrays[0].shape, arrays[1].shape[1]
    if (arrays[1].shape, arrays[2].shape) != ((antennas, elements), (nodes, elements)):
        shapes = (
            f"`{name}` {layout} is {list(array.shape)}"
            for (name, layout), array in zip(_LAYOUTS.items(), arrays, strict=True)
        )
        raise InputError(f"The links' shapes disagree: {', '.join(shapes)}.")
    return arrays


def _normalised(
    direct: Complex, to_server: Complex, to_surface: Complex
) -> tuple[Complex, Complex, Complex]:
    """The same problem, scaled so that under random phases the weakest node's mean power is 1."""
    lengths = np.linalg.norm(to_server, axis=0)
    to_surface = to_surface * lengths
    with np.errstate(over="ignore"):
        power = np.sum(np.abs(np.hstack([direct, to_surface])) ** 2, axis=1)
    if not power.all():
        raise InputError(f"Node {power.argmin()} has no path to the server, direct or reflected.")
    if not (usable := (power >= 1e-100) & (power <= 1e100)).all():
        raise InputError(
            f"The links of node {usable.argmin()} have a power outside 1e-100 to 1e100."
        )
    scale = math.sqrt(power.min())
    return direct / scale, to_server / np.where(lengths > 0, lengths, 1), to_surface / scale


def _race(
    direct: Complex, to_server: Complex, to_surface: Complex, starts: int
) -> tuple[Complex, Complex]:
    """The winner's phases and unit beam."""
    from airfl_lightning.wireless.beamforming.kernels.reflection import Links, climb

    antennas, elements = to_server.shape
    by_node = np.hstack([to_surface, direct])
    matrices = (by_node, by_node.T, to_server, to_server.T)
    links = Links(*(np.ascontiguousarray(m.conj()).view(np.float64) for m in matrices))

    patience = math.sqrt(min(elements, _MANY_ELEMENTS) / _USUAL_ELEMENTS)
    patience = max(1, patience * min(1, _MANY_ELEMENTS / elements))
    beam_length = _BEAM_LENGTH * math.sqrt(elements)

    def winner(heats: tuple[_Heat, ...], points: Real, unit: float = 0.0) -> Real:
        for share, doublings, shift, steps in heats:
            points = points[: max(1, int(share * starts))].copy()
            beams, costs = points[:, elements:], np.empty(len(points))
            beams *= beam_length / np.linalg.norm(beams, axis=1, keepdims=True)
            climb(links, points, doublings, shift * unit, int(patience * steps), costs)
            points = points[np.argsort(costs, kind="stable")]
        return points[0]

    def gain(point: Real) -> float:
        phases, vector = split(point)
        signals = direct @ vector.conj() + to_surface @ (phases * (vector.conj() @ to_server))
        return float(np.abs(signals).min() ** 2)

    def split(point: Real) -> tuple[Complex, Complex]:
        beam = point[elements:].view(np.complex128).conj()
        return np.exp(1j * point[:elements]), beam / np.linalg.norm(beam)

    require_memory("The surface's `starts`", 24 * starts * (elements + 2 * antennas), "Give fewer.")
    points = generator(0, Stream.SURFACE_PHASES).standard_normal((starts, elements + 2 * antennas))
    points[:, :elements] *= math.pi  # Wrapped around the circle, this is uniform to within 2%.
    finalists = [winner(_SMOOTH_RACE, points, gain(winner((_ROUGH,), points)))]
    if elements <= _MOST_ELEMENTS_FOR_SHARP:
        finalists.append(winner(_SHARP_RACE, points))
    return split(winner((_FINAL,), max(finalists, key=gain)[None]))
