"""`max_min_surface` beside a smoothed minimum under SciPy's L-BFGS, in quality and CPU time."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless import max_min_surface

NODES, ANTENNAS = 40, 5
LINKS = ("direct", "surface_to_server", "node_to_surface")
SHARPNESS = (2, 8, 32, 128, 512)
SERVER, SURFACE = np.array([-50, 0, 10]), np.array([0, 0, 10])
WAVELENGTH_M, ANTENNA_GAIN, POWER_OVER_NOISE = 3e8 / 915e6, 10**0.5, 1e9


def draw(seed: int, case: int, elements: int) -> tuple:
    """Liu, Yuan and Zhang's geometry. In odd cases, half of the nodes stand 120 m further away."""
    rng = generator(seed, Stream.SYNTHETIC_DATA, case, elements)
    positions = rng.uniform([-20, -10, 0], [0, 10, 0], (NODES, 3))
    positions[NODES // 2 :, 0] += 120 * (case % 2)

    def free_space(start, end):
        return WAVELENGTH_M / (4 * np.pi * np.linalg.norm(start - end, axis=-1, keepdims=True))

    direct = ANTENNA_GAIN * free_space(positions, SERVER) ** 3.76
    both_hops = free_space(positions, SURFACE) * free_space(SURFACE, SERVER)
    cascade = (ANTENNA_GAIN * elements * both_hops) ** 2 / (400 * np.pi)
    return (
        np.sqrt(POWER_OVER_NOISE * direct) * complex_normal(rng, NODES, ANTENNAS),
        complex_normal(rng, ANTENNAS, elements),
        np.sqrt(POWER_OVER_NOISE * cascade) * complex_normal(rng, NODES, elements),
    )


def scipy_start(direct, to_server, to_surface, rng) -> float:
    """The gain from one random start: log-sum-exp of the log gains, sharpened in five steps."""
    antennas, elements = to_server.shape

    def signals(point):
        phases, beam = np.exp(1j * point[:elements]), point[elements:].view(complex)
        weights = phases * (beam @ to_server)
        return phases, beam, weights, direct @ beam + to_surface @ weights

    def cost(point, sharpness):
        phases, beam, weights, received = signals(point)
        length = np.vdot(beam, beam).real
        exponents = -sharpness * np.log(abs(received) ** 2 / length)
        shares = np.exp(exponents - exponents.max())
        pull = -2 * shares / shares.sum() / received
        on_elements = pull @ to_surface
        on_beam = (pull @ direct + to_server @ (phases * on_elements)).conj() + 2 * beam / length
        gradient = np.concatenate([-(on_elements * weights).imag, on_beam.view(float)])
        return (exponents.max() + np.log(shares.sum())) / sharpness, gradient

    point = np.concatenate([rng.uniform(0, 2 * np.pi, elements), rng.normal(size=2 * antennas)])
    for sharpness in SHARPNESS:
        point = minimize(cost, point, (sharpness,), "L-BFGS-B", True, options={"maxiter": 300}).x
    _, beam, _, received = signals(point)
    return abs(received).min() ** 2 / np.vdot(beam, beam).real


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def compare(cases: list, known: list, starts: int, seed: int) -> tuple[float, float]:
    """Print a row. Return our mean loss in dB, and our time over that of one SciPy start."""
    rng, rows = generator(seed, Stream.SOLVER), []
    for links, known_gain in zip(cases, known, strict=True):
        ours, seconds = timed(max_min_surface, *links)
        gains, times = np.transpose([timed(scipy_start, *links, rng) for _ in range(starts)])
        best = known_gain or gains.max()
        losses = 10 * np.log10(best / ours.gain), 10 * np.log10(best / gains).mean()
        rows.append((*losses, 1e3 * seconds, 1e3 * times.mean()))
    loss, their_loss, our_ms, their_ms = np.mean(rows, axis=0)
    print(
        f"| {cases[0][1].shape[1]} | {loss:.3f} | {np.max(rows, axis=0)[0]:.2f} | {our_ms:.1f} "
        f"| {their_loss:.2f} | {their_ms:.0f} | {our_ms / their_ms:.2f} |",
        flush=True,
    )
    return loss, our_ms / their_ms


def main(argv: list[str] | None = None) -> int:
    """Print the table; return how many rows lose over 0.1 dB, or are slower than a SciPy start."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, nargs="+", default=[10, 40, 100, 400])
    parser.add_argument("--draws", type=int, default=12, help="cases for each number of elements")
    parser.add_argument("--starts", type=int, default=24, help="SciPy's starts on each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--cases",
        type=Path,
        metavar="FILE.npz",
        help=f"use its {', '.join(LINKS)} and best_known, each with a leading axis of cases",
    )
    options = parser.parse_args(argv)
    if min(*options.elements, options.draws, options.starts) < 1 or options.seed < 0:
        parser.error("counts must be at least 1, and --seed at least 0")
    if options.cases:
        try:
            with np.load(options.cases) as file:
                cases = list(zip(*(file[name] for name in LINKS), strict=True))
                families = [(cases, list(file["best_known"]))]
        except (OSError, ValueError, KeyError, TypeError) as error:
            parser.error(f"--cases {options.cases}: {error}")
    else:
        families = [
            ([draw(options.seed, c, size) for c in range(options.draws)], [None] * options.draws)
            for size in options.elements
        ]

    max_min_surface(*draw(0, 0, 2))  # Compiles.
    print("| L | mean loss dB | worst dB | ms | SciPy start: mean loss dB | its ms | time ratio |")
    print("| --- " * 7 + "|")
    with threadpool_limits(1):
        results = [compare(*family, options.starts, options.seed) for family in families]
    return sum(not (loss < 0.1 and ratio <= 1) for loss, ratio in results)


if __name__ == "__main__":
    sys.exit(main())
