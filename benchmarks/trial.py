"""A small trial in a study's worker, over `bare.py`'s. Run: python benchmarks/trial.py

They take turns in one worker, in CPU time. Neither pays for imports, and the bare script has its
data in memory, as it would in a loop over trials.
"""

import argparse
import importlib
import os
import statistics
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import bare

from airfl_lightning.options import resolve
from airfl_lightning.studies.local_pool import LocalPool

TRIAL = "airfl_lightning.studies.training_trial"
OPTIONS = {
    "data.dataset": "mnist",
    "data.batch_size": bare.BATCH,
    "radio.num_antennas": 1,
    "model.lr": bare.LR,
    "rounds": bare.ROUNDS,
    "test_every": bare.ROUNDS,
}


@cache
def bare_data():
    import platformdirs

    folder = os.environ.get("AIRFL_DATA_DIR") or platformdirs.user_cache_dir("airfl-lightning")
    return bare.load(Path(folder, "MNIST"))


def both(seed):
    """The CPU seconds and the last accuracy of a study's trial, then of the bare script."""
    from airfl_lightning.run.metrics_table import parse_metrics

    options = resolve(OPTIONS | {"seed": seed})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.yaml").touch()
        trial, start = Path(folder, "paper", f"seed={seed}"), time.process_time()
        importlib.import_module(TRIAL).run(options, trial)
        ours = time.process_time() - start
        last = parse_metrics((trial / "metrics.csv").read_text())[-1]
    data, start = bare_data(), time.process_time()
    _, (_, accuracy) = bare.trial(data, seed)
    return ours, last["accuracy"], time.process_time() - start, accuracy


def in_worker(pool, seed):
    pool.submit(seed, partial(importlib.import_module("trial").both, seed))  # Not as __main__.
    ((_, outcome),) = pool.wait(3600)
    if outcome.error:
        raise SystemExit(outcome.error)
    return outcome.value


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(1, parser.parse_args(argv).seeds + 1)
    pool, ratios = LocalPool(1, 1, TRIAL), []
    try:
        in_worker(pool, 0)
        pairs = [(in_worker(pool, seed), in_worker(pool, seed)) for seed in seeds]
    finally:
        pool.close()
    print("A trial in a study's worker, over the bare script (target: at most 2, aim 1.2)")
    for title, runs in zip(("a new seed", "a seed again"), zip(*pairs, strict=True), strict=True):
        ours, our_accuracy, theirs, their_accuracy = zip(*runs, strict=True)
        ratios.append(sum(ours) / sum(theirs))
        print(
            f"  {title:<13}{statistics.mean(ours):.2f} s over {statistics.mean(theirs):.2f} s: "
            f"{ratios[-1]:.2f}"
        )
    means = map(statistics.mean, (our_accuracy, their_accuracy))
    print("  mean accuracy, on draws of their own: {:.3f} and {:.3f}".format(*means))
    return int(max(ratios) > 2)


if __name__ == "__main__":
    raise SystemExit(main())
