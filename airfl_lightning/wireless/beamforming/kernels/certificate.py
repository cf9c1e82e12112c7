"""The gain of a beam, and a bound on the gain of any beam.

For weights on the simplex and unit `w`, `min_k |g_k^H w|^2 <= w^H (sum_k weight_k g_k g_k^H) w`,
so that matrix's largest eigenvalue is a bound however the weights were found. The best weights
are the multipliers of the semidefinite relaxation.
"""

import numpy as np

from airfl_lightning.wireless.beamforming.kernels.ascent import climb, split, step
from airfl_lightning.wireless.beamforming.kernels.compiler import hot_helper, inlined, kernel
from airfl_lightning.wireless.beamforming.kernels.halfspaces import Polyhedron, new_polyhedron
from airfl_lightning.wireless.beamforming.kernels.products import Array, dot

_TIGHT = 1e-8
_CLOSE_TO_RELAXATION = 2e-3  # 0.01 dB
_ROUNDING = 1e-12


@hot_helper
def _exceeds_spectrum(level: float, matrix: Array, factor: Array) -> bool:
    """Whether `level I - matrix` has a Cholesky factor. Reads `len(matrix)` rows' lower part."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = -matrix[i, j]
            for n in range(j):
                total -= factor[i, n] * factor[j, n].conjugate()
            if j < i:
                factor[i, j] = total * factor[j, j].real
            elif level + total.real > 0:
                factor[i, i] = 1 / np.sqrt(level + total.real)
            else:
                return False
    return True


@hot_helper
def _weighted_products(channels: Array, p: Polyhedron, total: float, matrix: Array) -> None:
    """`A^H A` or `A A^H`, whichever is smaller, for the active rows `A = sqrt(weight_k) g_k`.

    Both have the same largest eigenvalue. Only the lower triangle is filled.
    """
    active, num_antennas = p.size[0], channels.shape[1]
    for a in range(len(matrix)):
        for b in range(a + 1):
            entry = 0j
            if active < num_antennas:
                j, k = p.active[a], p.active[b]
                for n in range(num_antennas):
                    entry += channels[j, n] * channels[k, n].conjugate()
                entry *= np.sqrt(p.multipliers[a] * p.floors[j] * p.multipliers[b] * p.floors[k])
            else:
                for i in range(active):
                    k = p.active[i]
                    weight = p.multipliers[i] * p.floors[k]
                    entry += weight * channels[k, a] * channels[k, b].conjugate()
            matrix[a, b] = entry * (1 / total)


@hot_helper
def tighten(
    channels: Array, p: Polyhedron, low: float, bound: float, precision: float, work: Array
) -> float:
    """The lesser of `bound` and the bound from `p`'s multipliers, sought no lower than `low`.

    `work` is `[2, n, n]` scratch space, for the lesser n of the nodes and the antennas.
    """
    total = 0.0
    for i in range(p.size[0]):
        total += p.multipliers[i] * p.floors[p.active[i]]
    if not 0 < total < np.inf:
        return bound
    matrix, factor = work[0, : min(p.size[0], channels.shape[1])], work[1]
    _weighted_products(channels, p, total, matrix)
    if low < bound and _exceeds_spectrum(low, matrix, factor):
        return low
    if _exceeds_spectrum(bound, matrix, factor):
        while bound - low > precision * bound:
            middle = (low + bound) / 2
            if _exceeds_spectrum(middle, matrix, factor):
                bound = middle
            else:
                low = middle
    return bound


@inlined
def _upper_bound(channels: Array, vector: Array, gain: float) -> float:
    num_nodes, num_antennas = channels.shape
    units, floors = split(channels)
    bound = np.inf
    for k in range(num_nodes):  # All the weight on one node.
        bound = min(bound, 1 / floors[k] ** 2)
    if gain * (1 + _TIGHT) >= bound:
        return bound
    width = 2 * num_antennas
    side = min(num_nodes, num_antennas)
    work = np.zeros((2, side, side), np.complex128)

    # If the beam solves the relaxation, its own multipliers prove it.
    rank = min(num_antennas, 4, int(np.sqrt(num_nodes)) + 1)
    x = np.zeros(rank * width)
    for n in range(num_antennas):
        x[2 * n], x[2 * n + 1] = vector[n].real, vector[n].imag
    p = new_polyhedron(floors, width)
    step(units, p, x[:width], np.inf)
    bound = tighten(channels, p, gain * (1 + _TIGHT), bound, 1e-4, work)
    if bound <= gain * (1 + _CLOSE_TO_RELAXATION):
        return bound

    # Otherwise add beams in general position, and climb the relaxation for better multipliers.
    for d in range(width, len(x)):
        x[d] = np.sin(d * d) / np.sqrt(width)
    p, trail = new_polyhedron(floors, len(x)), np.zeros((2, len(x)))
    for _ in range(max(4, min(30, 500_000 // units.size))):
        climb(units, p, x, trail, np.int64(3), 0.0)
        relaxed_gain = 1 / step(units, p, x, np.inf)
        enough = max(gain, relaxed_gain) * (1 + _CLOSE_TO_RELAXATION)
        bound = tighten(channels, p, max(gain, relaxed_gain), bound, 1e-4, work)
        if bound <= enough:
            break
    return bound


@hot_helper
def _settle(channels: Array, vector: Array) -> float:
    """Give `vector` unit norm and the canonical phase; return its gain."""
    peak = power = 0.0
    for n in range(len(vector)):
        peak = max(peak, abs(vector[n]))
    for n in range(len(vector)):  # Dividing by the peak first keeps any length in range.
        vector[n] = complex(vector[n].real / peak, vector[n].imag / peak)
        power += vector[n].real ** 2 + vector[n].imag ** 2
    if np.isnan(power):
        return np.nan
    gain, turn, anchored = np.inf, 1 + 0j, False
    for k in range(len(channels)):
        received = 0j
        for n in range(len(vector)):
            received += channels[k, n].conjugate() * vector[n]
        node_gain = (received.real**2 + received.imag**2) / power
        gain = min(gain, node_gain)
        # Every node's response is at least the gain, so this phase never passes through a null.
        if not anchored and node_gain > 1e-20:
            turn, anchored = received.conjugate() * (1 / abs(received)), True
    for n in range(len(vector)):
        vector[n] *= turn * (1 / np.sqrt(power))
    return gain


@kernel
def normalise(channels: Array, least: float, most: float) -> tuple[float, int]:
    """Scale `channels` in place, so that the weakest row has norm 1.

    Returns that row's former power, and the first row whose power is out of range, or else -1.
    """
    weakest, parts = np.inf, channels.view(np.float64)
    for k in range(len(parts)):
        power = dot(parts[k], parts[k])
        if not least <= power <= most:
            return power, k
        weakest = min(weakest, power)
    for k, d in np.ndindex(parts.shape):
        parts[k, d] /= np.sqrt(weakest)
    return weakest, -1


@kernel
def certify(channels: Array, vector: Array) -> tuple[float, float]:
    """Settle `vector` in place; return its gain, which is NaN for no direction, and the bound."""
    gain = _settle(channels, vector)
    if np.isnan(gain):
        return gain, gain
    return gain, _upper_bound(channels, vector, gain) * (1 + _ROUNDING)
