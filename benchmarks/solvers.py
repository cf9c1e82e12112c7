"""Measure each beamforming solver's quality and time, and hold them against the targets."""

import argparse
import platform
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.beamforming import SOLVERS, Exact, max_min_beamformer

FAMILIES = {
    "paper_k20_n2": (20, 2),
    "paper_k20_n4": (20, 4),
    "paper_k20_n8": (20, 8),
    "paper_k100_n4": (100, 4),
    "rayleigh_k20_n4": (20, 4),
}
TIMED_FAMILY = "paper_k20_n4"
CONIC_SOLVERS = ("dc", "sdr")
CONIC_CASES, CONIC_CASES_TIMED = 100, 500  # They are too slow to run on every draw.
OPTIMAL_DB = 0.01
NODE_SPREAD_DB = 2.0
BLOCK = 10

STUDY = """
import sys
import numpy as np
from airfl_lightning.wireless.beamforming import max_min_beamformer
for channels in np.load(sys.argv[1]):
    max_min_beamformer(channels)
"""


@dataclass
class Runs:
    """One solver on the first cases of one family, one call at a time."""

    gain: NDArray
    bound: NDArray
    seconds: NDArray
    loss_db: NDArray  # Below the best gain known.


def draw(family: str, seed: int, batch: int, num_nodes: int, num_antennas: int) -> NDArray:
    """The paper's geometry and Rician fading, or plain Rayleigh fading."""
    rng = generator(seed, Stream.SYNTHETIC_DATA, num_nodes, num_antennas, family == "paper")
    channels = complex_normal(rng, batch, num_nodes, num_antennas)
    if family == "paper":
        x, y = rng.uniform(0, 20, (2, batch, num_nodes, 1))
        distance_m = np.sqrt((x + 50) ** 2 + (y - 10) ** 2 + 10**2)
        channels = np.sqrt(1e-3 * distance_m**-2.2 / 2) * (1 + channels)
    # The gradients' deviations differ by node, and divide the uplink channels.
    return channels * 10 ** (rng.normal(0, NODE_SPREAD_DB, (batch, num_nodes, 1)) / 20)


def measure(channels: NDArray, achieved: NDArray | None, conic_cases: int) -> dict[str, Runs]:
    """Solvers take turns on small blocks, so that a busy machine slows them all alike."""
    rows: dict[str, list[tuple[float, float, float]]] = {name: [] for name in SOLVERS}
    for name in SOLVERS:  # Loading and compiling are not timed.
        for case in channels[:BLOCK]:
            max_min_beamformer(case, name)
    for first in range(0, len(channels), BLOCK):
        for name in SOLVERS:
            if name in CONIC_SOLVERS and first >= conic_cases:
                continue
            for case in channels[first : first + BLOCK]:
                start = time.perf_counter()
                beam = max_min_beamformer(case, name)
                rows[name].append((beam.gain, beam.upper_bound, time.perf_counter() - start))
    columns = {name: np.array(values).T for name, values in rows.items()}
    best = np.zeros(len(channels)) if achieved is None else achieved.copy()
    for gain, _, _ in columns.values():
        best[: len(gain)] = np.maximum(best[: len(gain)], gain)
    return {
        name: Runs(gain, bound, seconds, decibels(best[: len(gain)] / gain))
        for name, (gain, bound, seconds) in columns.items()
    }


def decibels(ratio: NDArray) -> NDArray:
    return 10 * np.log10(ratio)


def print_table(results: dict[str, dict[str, Runs]]) -> None:
    print("\n| family | solver | cases | mean ms | optimal | mean loss dB | worst loss dB ", end="")
    print("| mean certified gap dB |\n" + "| --- " * 8 + "|")
    for family, by_solver in results.items():
        for name, runs in by_solver.items():
            print(
                f"| {family} | {name} | {len(runs.gain)} | {1e3 * runs.seconds.mean():.2f} "
                f"| {np.mean(runs.loss_db <= OPTIMAL_DB):.1%} | {runs.loss_db.mean():.3f} "
                f"| {runs.loss_db.max():.3f} | {decibels(runs.bound / runs.gain).mean():.3f} |"
            )


Target = tuple[str, float, float]  # What is measured, its value, and the most it may be.


def quality_targets(results: dict[str, dict[str, Runs]]) -> list[Target]:
    # Judged against the bound that `exact` proved, so that no miss can hide in its tolerance.
    losses = {f: decibels(runs["exact"].bound / runs["sca"].gain) for f, runs in results.items()}
    targets: list[Target] = [
        (
            f"sca, {family}: share over {OPTIMAL_DB} dB off",
            np.mean(loss > OPTIMAL_DB),
            0.01 if family.startswith("paper") else 0.1,
        )
        for family, loss in losses.items()
    ]
    exact_gap = max(decibels(r["exact"].bound / r["exact"].gain).max() for r in results.values())
    exact_loss = max(r["exact"].loss_db.max() for r in results.values())
    overshoot = max(
        (runs.gain * 10 ** (runs.loss_db / 10) / runs.bound).max()
        for by_solver in results.values()
        for runs in by_solver.values()
    )
    return [
        *targets,
        ("sca: worst loss, dB", max(loss.max() for loss in losses.values()), 0.5),
        ("exact: worst gap or loss, dB", max(exact_gap, exact_loss), Exact().tolerance_db),
        ("all: best known gain over bound", overshoot, 1.0),
    ]


def time_targets(results: dict[str, dict[str, Runs]], seed: int) -> list[Target]:
    sca, dc = (results[TIMED_FAMILY][name].seconds for name in ("sca", "dc"))
    targets = [
        ("sca time over dc time, K=20, N=4", sca[: len(dc)].mean() / dc.mean(), 1 / 30),
        ("sca, K=20, N=4: mean ms", 1e3 * sca.mean(), 0.3),
    ]
    for family in ("paper", "rayleigh"):
        seconds = []
        for channels in draw(family, seed, 5, 1000, 64):
            start = time.perf_counter()
            max_min_beamformer(channels)
            seconds.append(time.perf_counter() - start)
        targets.append((f"sca, {family}, K=1000, N=64: slowest of 5, s", max(seconds), 1.0))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "channels.npy"
        np.save(file, draw("paper", seed, 20_000, 20, 4).reshape(2, -1, 20, 4))
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", STUDY, file], check=True)
        seconds_in_all = time.perf_counter() - start
    return [*targets, ("sca, 2 batches of 10,000 in a new process, s", seconds_in_all, 10.0)]


def plot(results: dict[str, dict[str, Runs]], file: Path) -> None:
    from matplotlib.figure import Figure

    floor_db = 1e-3
    shown = [family for family in (TIMED_FAMILY, "rayleigh_k20_n4") if family in results]
    figure = Figure(figsize=(4.4 * len(shown), 3.8), layout="constrained")
    panels = figure.subplots(1, len(shown), sharex=True, sharey=True, squeeze=False)[0]
    for axes, family in zip(panels, shown, strict=True):
        for (name, runs), marker in zip(results[family].items(), "o*sD^v", strict=True):
            time_ms = 1e3 * runs.seconds.mean()
            mean, worst = np.maximum([runs.loss_db.mean(), runs.loss_db.max()], floor_db)
            axes.errorbar(
                time_ms, mean, [[0], [worst - mean]], marker=marker, markersize=8, capsize=3,
                linestyle="none", elinewidth=1, label=name,
            )  # fmt: skip
        fading = "Paper's channels" if family == TIMED_FAMILY else "Rayleigh fading"
        axes.set(xscale="log", yscale="log", title=f"{fading}, K=20, N=4")
        axes.set_xlabel("Mean time of one call (ms)")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(f"Gap to the optimum (dB)\nmean, bar to worst; floor {floor_db}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=130)


def main(argv: list[str] | None = None) -> int:
    """Print the table and the targets; return how many targets were missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--draws", type=int, default=1000, help="fresh draws of each family")
    source.add_argument(
        "--cases",
        type=Path,
        metavar="FILE.npz",
        help="use its FAMILY_channels [case, K, N] and optional FAMILY_achieved gains instead",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw gap against time")
    options = parser.parse_args(argv)
    if options.draws < 1 or options.seed < 0:
        parser.error("--draws must be at least 1, and --seed at least 0")

    if options.cases:
        try:
            with np.load(options.cases) as file:
                cases = {f: (file[f"{f}_channels"], file.get(f"{f}_achieved")) for f in FAMILIES}
        except (OSError, ValueError, KeyError, TypeError) as error:
            parser.error(f"--cases {options.cases}: {error}")
    else:
        cases = {
            family: (draw(family.split("_")[0], options.seed, options.draws, *shape), None)
            for family, shape in FAMILIES.items()
        }

    print(f"Solvers on {platform.machine()}", flush=True)
    results = {
        family: measure(*case, CONIC_CASES_TIMED if family == TIMED_FAMILY else CONIC_CASES)
        for family, case in cases.items()
    }
    print_table(results)
    targets = quality_targets(results) + time_targets(results, options.seed)
    print("\n| target | measured | limit | ratio | |\n" + "| --- " * 5 + "|")
    for name, value, limit in targets:
        verdict = "met" if value <= limit else "MISSED"
        print(f"| {name} | {value:.4g} | {limit:.3g} | {value / limit:.2f} | {verdict} |")
    if options.plot:
        plot(results, options.plot)
    return sum(not value <= limit for _, value, limit in targets)


if __name__ == "__main__":
    sys.exit(main())
