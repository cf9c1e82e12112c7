"""The search behind `sca`: races between starting points, until one is proved or none is left.

1. A few starts lean the way the channels do. Often the winner solves the relaxation too, which
   proves it optimal and ends the search.
2. The best of many fixed directions.
3. The winner's neighbours, each with one limiting node's phase turned. These reach narrow peaks
   that the directions miss.
"""

import numpy as np

from airfl_lightning.wireless.beamforming.kernels.ascent import climb, rotate, split, step
from airfl_lightning.wireless.beamforming.kernels.certificate import tighten
from airfl_lightning.wireless.beamforming.kernels.compiler import (
    helper,
    hot_helper,
    inlined,
    kernel,
)
from airfl_lightning.wireless.beamforming.kernels.halfspaces import Polyhedron, copy, new_polyhedron
from airfl_lightning.wireless.beamforming.kernels.products import Array, dot, response

# Each heat of a race: the steps that every runner takes, and the share that goes on.
_HEATS = ((1, 0.4), (2, 0.5), (4, 0.5), (8, 0.5), (30, 0.0))
_SAME_BEAM = 0.99  # Squared cosine above which two runners are taken to share a peak.
_LEANING_STARTS = 4
_TURNS = 3  # Neighbours for each limiting node, evenly spaced in its phase.
_PROVED = 1e-6
_POLISH_TOLERANCE = 1e-11


@helper
def _costs(units: Array, floors: Array, columns: Array) -> Array:
    """One over the gain of each column."""
    width, count = columns.shape
    real, imag, weakest = np.zeros(count), np.zeros(count), np.zeros(count)
    weakest.fill(np.inf)
    for k in range(len(units)):
        for d in range(0, width, 2):
            a, b = units[k, d] / floors[k], units[k, d + 1] / floors[k]
            for s in range(count):
                real[s] += a * columns[d, s] + b * columns[d + 1, s]
                imag[s] += a * columns[d + 1, s] - b * columns[d, s]
        for s in range(count):
            power = real[s] ** 2 + imag[s] ** 2
            weakest[s] = power if power < weakest[s] else weakest[s]
            real[s] = imag[s] = 0.0
    costs = np.zeros(count)
    for d in range(width):
        for s in range(count):
            costs[s] += columns[d, s] ** 2
    for s in range(count):
        costs[s] /= weakest[s] + 1e-300
    return costs


@hot_helper
def _rank(costs: Array, order: Array) -> None:
    """Fill `order` with the indices of the lowest costs. Near ties keep their sequence."""
    filled = 0
    for s in range(len(costs)):
        slot = filled
        while slot > 0 and costs[s] < costs[order[slot - 1]] * (1 - 1e-9):
            if slot < len(order):
                order[slot] = order[slot - 1]
            slot -= 1
        if slot < len(order):
            order[slot] = s
        filled = min(filled + 1, len(order))


@hot_helper
def _same_beam(a: Array, b: Array) -> bool:
    real, imag = response(a, b)
    return real**2 + imag**2 > _SAME_BEAM * dot(a, a) * dot(b, b)


@helper
def _leaning_starts(units: Array, directions: Array) -> Array:
    """Start `s` is a fixed direction after `s + 1` power iterations with `sum_k u_k u_k^H`."""
    width = units.shape[1]
    points, x, term = np.zeros((_LEANING_STARTS, width)), np.zeros(width), np.zeros(width)
    for s in range(_LEANING_STARTS):
        for d in range(width):
            points[s, d] = directions[d, s]
        for _ in range(s + 1):
            for d in range(width):
                x[d], points[s, d] = points[s, d], 0.0
            for k in range(len(units)):
                real, imag = response(units[k], x)
                rotate(units[k], real, imag, term)
                for d in range(width):
                    points[s, d] += term[d]
    return points


@inlined
def _scored_starts(units: Array, floors: Array, directions: Array, count: int) -> Array:
    order = np.zeros(count, np.int64)
    _rank(_costs(units, floors, directions), order)
    points = np.zeros((count, len(directions)))
    for s in range(count):
        for d in range(len(directions)):
            points[s, d] = directions[d, order[s]]
    return points


@inlined
def _neighbours(p: Polyhedron, limit: int) -> Array:
    """About `limit` at most, around `p.point`, for the active nodes with the most weight."""
    lightness = np.zeros(p.size[0])
    for i in range(p.size[0]):
        lightness[i] = 1 / (p.multipliers[i] * p.floors[p.active[i]] + 1e-300)
    order = np.zeros(min(p.size[0], limit // _TURNS + 1), np.int64)
    _rank(lightness, order)
    points = np.zeros((len(order) * _TURNS, len(p.point)))
    for s in range(len(points)):
        k, angle = p.active[order[s // _TURNS]], 2 * np.pi * (s % _TURNS + 1) / (_TURNS + 1)
        rotate(p.rows[k], p.floors[k] * (np.cos(angle) - 1), p.floors[k] * np.sin(angle), points[s])
        for d in range(len(p.point)):
            points[s, d] += p.point[d]
    return points


@inlined
def _race(units: Array, p: Polyhedron, points: Array, trail: Array) -> tuple[Array, float]:
    """Climb from all `points`, dropping the laggards; return the winner and its squared norm."""
    count = len(points)
    lengths, order = np.zeros(count), np.zeros(count, np.int64)
    # Each runner's active rows, with their number in the last place.
    active = np.zeros((count, len(p.active) + 1), np.int64)
    runners, previous = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for s in range(count):
        runners[s] = s
    running, quota = count, float(count)
    for steps, share in _HEATS:
        for i in range(running):
            s = previous[i] = runners[i]
            p.size[0] = active[s, -1]
            copy(active[s, :-1], p.active)
            lengths[i] = climb(units, p, points[s], trail, steps, 1e-5)
            copy(p.active, active[s])
            active[s, -1] = p.size[0]
        _rank(lengths[:running], order[:running])
        quota *= share
        kept = 0
        for i in range(running):
            s = previous[order[i]]
            distinct = True
            for j in range(kept):
                distinct = distinct and not _same_beam(points[s], points[runners[j]])
            if distinct:
                runners[kept] = s
                kept += 1
                if kept >= quota:
                    break
        running = kept
    return points[runners[0]], lengths[order[0]]


@kernel
def search(channels: Array, directions: Array, starts: int) -> Array:
    """The best beam found, at any length."""
    num_nodes, num_antennas = channels.shape
    width, side = 2 * num_antennas, min(num_nodes, num_antennas)
    trail, work = np.zeros((2, width)), np.zeros((2, side, side), np.complex128)
    # A step costs about K N, so very large problems stop on these budgets.
    polish_steps = max(60, min(2000, 10_000_000 // (num_nodes * num_antennas)))
    races = 3 + min(5, starts // 12)
    units, floors = split(channels)
    p = new_polyhedron(floors, width)
    best, shortest = units[0], np.inf
    for race in range(races):
        if race == 0:
            points = _leaning_starts(units, directions)
        elif race == 1:
            points = _scored_starts(units, floors, directions, starts)
        else:
            step(units, p, best, np.inf)
            points = _neighbours(p, starts)
        winner, length = _race(units, p, points, trail)
        if length < shortest * (1 - 1e-9):
            best = winner
            shortest = climb(units, p, best, trail, polish_steps, _POLISH_TOLERANCE)
            goal = (1 + _PROVED) / shortest
            if tighten(channels, p, goal, 2 * goal, np.inf, work) <= goal:
                break
        elif race >= 2:
            break
    return best.view(np.complex128)
