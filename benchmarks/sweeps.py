"""Time `airfl sweep` against separate `airfl train` commands, and a study without training.

Every time is a whole command's, start-up included. Run: python benchmarks/sweeps.py
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(*arguments):
    """The wall time of one `airfl` command, which `train.py` also calls."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "airfl_lightning", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - start


def sweep_seconds(study, out):
    file = out.with_suffix(".yaml")
    file.write_text(json.dumps(study))
    return seconds("sweep", file, "--out", out)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="0 skips this comparison")
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--dataset", default="auto", help="it is never downloaded")
    parser.add_argument("--draws", type=int, default=10_000, help="0 skips this study")
    parser.add_argument("--relaunch", type=int, nargs="*", default=[2, 20], help="draws a trial")
    flags = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sweep_seconds({"draws": 32}, scratch / "warm-up")  # The solver compiles on first use.
        if flags.draws:
            elapsed = sweep_seconds({"draws": flags.draws}, scratch / "draws")
            print(f"{flags.draws:,} draws at K=20, N=4: {elapsed:.1f} s", flush=True)
        for draws in flags.relaunch:
            study = {"grid": {"radio.num_antennas": [1, 2, 4, 8, 16]}, "seeds": 100, "draws": draws}
            first, again = (sweep_seconds(study, scratch / f"again{draws}") for _ in range(2))
            print(
                f"500 trials of {draws} draws: {first:.1f} s, relaunched {again:.1f} s, "
                f"ratio {again / first:.2f} (target 0.2)",
                flush=True,
            )
        if flags.trials:
            base = {"rounds": flags.rounds, "data.dataset": flags.dataset, "data.download": False}
            together = sweep_seconds({"base": base, "seeds": flags.trials}, scratch / "sweep")
            options = [f"--{option}={value}" for option, value in base.items()]
            apart = sum(
                seconds("train", *options, "--seed", seed, "--out", scratch / str(seed))
                for seed in range(flags.trials)
            )
            dataset = json.loads((scratch / "0" / "summary.json").read_text())["dataset"]
            print(
                f"{flags.trials} trials of {flags.rounds} rounds on {dataset}: "
                f"sweep {together:.1f} s, separate commands {apart:.1f} s, "
                f"ratio {together / apart:.2f}"
            )


if __name__ == "__main__":
    main()
