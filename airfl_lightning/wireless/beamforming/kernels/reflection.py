"""Climbing a smoothed minimum of the nodes' gains over a surface's phases and a beam, by L-BFGS.

A point is the L angles, then the real and imaginary parts in turn of `conj(v)`, at any length.
The cost is `log(sum_k (gain_k + shift)^-p) / p` with `p = 2^doublings`. It tends to
`-log(min_k gain_k + shift)` as p grows.
"""

import math
from typing import NamedTuple

import numpy as np

from airfl_lightning.wireless.beamforming.kernels.compiler import hot_helper, kernel
from airfl_lightning.wireless.beamforming.kernels.products import Array, dot, response

_MEMORY = 6
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 25
_NEGLIGIBLE_FALL = 1e-11


class Links(NamedTuple):
    """Conjugated matrices in real coordinates, each also transposed, so that rows are contiguous.

    `by_node` is `[K, 2 (L + N)]`: each node's links to the elements, then to the antennas.
    `by_antenna` is `[N, 2 L]`: the surface's links to the server.
    """

    by_node: Array
    by_input: Array
    by_antenna: Array
    by_element: Array


class _Work(NamedTuple):
    phases: Array
    inputs: Array
    signals: Array
    levels: Array
    shares: Array
    pulls: Array


@kernel
def climb(
    links: Links, points: Array, doublings: int, shift: float, steps: int, costs: Array
) -> None:
    """Improve each row of `points` in place, for at most `steps` steps, and fill in its cost."""
    nodes, size = len(links.by_node), points.shape[1]
    inputs, elements = len(links.by_input), len(links.by_element)
    work = _Work(
        np.empty(2 * elements),
        np.empty(2 * inputs),
        np.empty(2 * nodes),
        np.empty(nodes),
        np.empty(nodes),
        np.empty(2 * elements),
    )
    moves, turns = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    vectors, scalars = np.empty((4, size)), np.empty((2, _MEMORY))
    for row in range(len(points)):
        costs[row] = _descend(
            links, work, points[row], doublings, shift, steps, moves, turns, vectors, scalars
        )


@hot_helper
def _descend(
    links: Links,
    work: _Work,
    point: Array,
    doublings: int,
    shift: float,
    steps: int,
    moves: Array,
    turns: Array,
    vectors: Array,
    scalars: Array,
) -> float:
    gradient, next_gradient, direction, trial = vectors[0], vectors[1], vectors[2], vectors[3]
    curvatures, amounts = scalars[0], scalars[1]
    cost: float = _cost(links, work, point, doublings, shift)
    _gradient(links, work, point, shift, gradient)
    stored, scale = 0, 1 / (math.sqrt(dot(gradient, gradient)) * 2**doublings + 1e-300)
    for _ in range(steps):
        # The two-loop recursion, over the last few moves and the turns of the gradient.
        for i in range(len(point)):
            direction[i] = -gradient[i]
        oldest = max(0, stored - _MEMORY)
        for past in range(stored - 1, oldest - 1, -1):
            slot = past % _MEMORY
            amounts[slot] = dot(moves[slot], direction) / curvatures[slot]
            _add(direction, -amounts[slot], turns[slot])
        for i in range(len(point)):
            direction[i] *= scale
        for past in range(oldest, stored):
            slot = past % _MEMORY
            excess = amounts[slot] - dot(turns[slot], direction) / curvatures[slot]
            _add(direction, excess, moves[slot])

        slope, length, trial_cost = dot(gradient, direction), 1.0, cost
        if not slope < -_NEGLIGIBLE_FALL:
            break
        for _ in range(_MOST_HALVINGS):
            for i in range(len(point)):
                trial[i] = point[i] + length * direction[i]
            trial_cost = _cost(links, work, trial, doublings, shift)
            if trial_cost <= cost + _SUFFICIENT_DECREASE * length * slope:
                break
            length /= 2
        if not trial_cost < cost:
            break
        _gradient(links, work, trial, shift, next_gradient)
        curvature = length * (dot(next_gradient, direction) - slope)
        if curvature > 0:
            slot = stored % _MEMORY
            for i in range(len(point)):
                moves[slot, i] = length * direction[i]
                turns[slot, i] = next_gradient[i] - gradient[i]
            curvatures[slot], scale = curvature, curvature / dot(turns[slot], turns[slot])
            stored += 1
        else:  # The slope is steepening, so stride further.
            scale *= 2
        for i in range(len(point)):
            point[i], gradient[i] = trial[i], next_gradient[i]
        cost = trial_cost
    return cost


@hot_helper
def _add(total: Array, factor: float, term: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * term[i]


@hot_helper
def _cost(links: Links, work: _Work, point: Array, doublings: int, shift: float) -> float:
    """The cost. It leaves in `work` what `_gradient` needs."""
    phases, inputs, signals, levels, shares, _ = work
    elements = len(links.by_element)
    beam = point[elements:]
    for i in range(elements):
        phase = complex(math.cos(point[i]), math.sin(point[i]))
        real, imag = response(links.by_element[i], beam)
        weight = phase * complex(real, imag)
        phases[2 * i], phases[2 * i + 1] = phase.real, phase.imag
        inputs[2 * i], inputs[2 * i + 1] = weight.real, weight.imag
    for i in range(len(beam)):
        inputs[2 * elements + i] = beam[i]
    normaliser, lowest = 1 / dot(beam, beam), np.inf
    for k in range(len(levels)):
        real, imag = response(links.by_node[k], inputs)
        signals[2 * k], signals[2 * k + 1] = real, imag
        levels[k] = (real * real + imag * imag) * normaliser + shift
        lowest = min(lowest, levels[k])
    # Subnormal numbers are slow, so what would underflow is dropped first.
    cutoff = math.exp(-100 / 2**doublings)
    for k in range(len(levels)):
        ratio = lowest / levels[k]
        shares[k] = 0.0 if ratio < cutoff else ratio
    for _ in range(doublings):
        for k in range(len(levels)):
            shares[k] *= shares[k]
    total = 0.0
    for k in range(len(levels)):
        total += shares[k]
    for k in range(len(levels)):
        shares[k] /= total
    cost: float = math.log(total) / 2**doublings - math.log(lowest)
    return cost


@hot_helper
def _gradient(links: Links, work: _Work, point: Array, shift: float, gradient: Array) -> None:
    """The gradient at the point that `_cost` last saw."""
    phases, inputs, signals, levels, shares, pulls = work
    elements = len(links.by_element)
    beam = point[elements:]
    normaliser, outward = 1 / dot(beam, beam), 0.0
    for k in range(len(levels)):
        weight = -2 * normaliser * shares[k] / levels[k]
        signals[2 * k] *= weight
        signals[2 * k + 1] *= -weight
        outward -= weight * (levels[k] - shift)
    for i in range(elements):
        real, imag = response(links.by_input[i], signals)
        gradient[i] = -(real * inputs[2 * i + 1] + imag * inputs[2 * i])
        pull = complex(real, imag) * complex(phases[2 * i], phases[2 * i + 1])
        pulls[2 * i], pulls[2 * i + 1] = pull.real, pull.imag
    for n in range(len(links.by_antenna)):
        direct = response(links.by_input[elements + n], signals)
        reflected = response(links.by_antenna[n], pulls)
        gradient[elements + 2 * n] = direct[0] + reflected[0] + outward * beam[2 * n]
        gradient[elements + 2 * n + 1] = -direct[1] - reflected[1] + outward * beam[2 * n + 1]
