"""20 nodes sampled from many: against 20 nodes in all, and against pfl-research."""

import importlib.util
import multiprocessing
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scaling import MEBIBYTE, peak_bytes

COHORT, SAMPLES = 20, 100_000
SAMPLED = {"sampler": "uniform", "sampler.size": COHORT}


def write_data(file: Path) -> None:
    """MNIST has too few samples for 100,000 nodes, so its training set is repeated."""
    from airfl_lightning.data import FederatedData

    shards = FederatedData("mnist", num_nodes=1).shards(range(1))
    rows = np.random.default_rng(0).permutation(SAMPLES) % len(shards.targets)
    low, high = shards.inputs.min(), shards.inputs.max()
    train, test = (
        ((images - low) * (255 / (high - low))).round().byte().numpy()
        for images in (shards.inputs, shards.test_inputs)
    )
    labels = {"y_train": shards.targets.numpy()[rows], "y_test": shards.test_targets.numpy()}
    np.savez(file, x_train=train[rows], x_test=test, **labels)


def measure(options: dict) -> tuple[float, float, int]:
    """In a fresh process: a round's seconds, the whole run's, and its peak memory."""
    from timing import median_seconds

    return median_seconds(options)["round"], time.process_time(), peak_bytes()


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def against_twenty(file: Path) -> int:
    """A node takes one sample a round and only the ends are tested, so all compute alike."""
    print("A run of 50 rounds (target: 10,000 nodes take at most 2 x the time and memory of 20)")
    job = {"data.dataset": str(file), "data.batch_size": 1, "test_every": 50}
    missed, first = 0, None
    for nodes, sampler in ((COHORT, {}), (COHORT, SAMPLED), (10_000, SAMPLED), (100_000, SAMPLED)):
        found = in_fresh_process(measure, job | sampler | {"data.num_nodes": nodes})
        first = first or found
        round, run, memory = np.divide(found, first)
        missed += nodes == 10_000 and max(run, memory) > 2
        print(
            f"  {nodes:>7,} nodes, {'sampled' if sampler else 'all':<8}"
            f"{1e3 * found[0]:5.0f} ms a round ({round:.2f}), {found[1]:5.1f} s a run ({run:.2f}), "
            f"{found[2] / MEBIBYTE:5.0f} MiB ({memory:.2f})",
            flush=True,
        )
    return missed


def against_pfl() -> int:
    import cnn

    from airfl_lightning.data import FederatedData

    if importlib.util.find_spec("pfl") is None:
        print("pfl-research is not installed, so it is left out: see docs/performance.md.")
        return 0
    nodes = 300  # Each then has enough samples for pfl-research's five batches.
    shards = FederatedData("mnist", num_nodes=nodes).shards(range(nodes))
    references = {"pfl": cnn.pfl_averaging(shards, COHORT)}
    options = SAMPLED | {"data.num_nodes": nodes, "rounds": 12, "test_every": 100}
    print(f"A CNN round of {COHORT} of {nodes} nodes, with the channel on")
    return cnn.compare("AirComp, no test", options, references, pfl=1.0)


def main(argv: Sequence[str] | None = None) -> int:
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(write_data, file := Path(folder, "repeated.npz"))
        return against_twenty(file) + against_pfl()


if __name__ == "__main__":
    raise SystemExit(main())
