"""Time and peak memory against K, d and the number of ranks. Memory is read from Linux's /proc."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

MEBIBYTE = 2**20
_MLP = {"data.dataset": "mnist-sample", "model.network": "mlp", "data.batch_size": 32}
#: Pairs of (K, d, options), in which one of K and d grows.
PAIRS = {
    "K": [(k, 7840, {"data.dataset": "mnist", "data.num_nodes": k}) for k in (200, 2000)],
    "d": [(20, 795 * w + 10, _MLP | {"model.network.width": w}) for w in (100, 10_000)],
}


def peak_bytes(pid: int | str = "self") -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def measure(options: dict) -> tuple[float, int]:
    """Seconds a round, and how far the peak exceeds that of the same run at a tiny size."""
    from timing import median_seconds

    small = {"data.num_nodes": 4} | (
        {"model.network.width": 4} if "model.network" in options else {}
    )
    median_seconds(options | small | {"rounds": 2})
    data_and_imports = peak_bytes()
    return median_seconds(options | {"rounds": 3})["round"], peak_bytes() - data_and_imports


def rank_peaks(devices: int, width: int) -> list[int]:
    """Each rank's peak memory in a real sharded run of 12 perceptrons."""
    flags = _MLP | {"model.network.width": width, "data.num_nodes": 12, "rounds": 2}
    flags |= {"trainer.devices": devices, "test_every": 2}
    peaks: dict[int, int] = {}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "airfl_lightning", "train", "--out", folder]
        command += [f"--{name}={value}" for name, value in flags.items()]
        leader = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while leader.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                peaks |= {p.pid: peak_bytes(p.pid) for p in (leader, *leader.children())}
            time.sleep(0.05)
    if leader.returncode:
        raise SystemExit(f"The run on {devices} ranks failed.")
    return sorted(peaks.values())[-devices:]


def main(argv: Sequence[str] | None = None) -> int:
    missed = 0
    print("Scaling (target: linear time, and memory within 4 x the K x d parameters)")
    for grown, pair in PAIRS.items():
        results = []
        for nodes, entries, options in pair:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds, memory = fresh.submit(measure, options).result()
            ratio = memory / (4 * nodes * entries)
            missed += ratio > 4
            results.append((seconds, nodes * entries))
            print(
                f"  K={nodes:<5} d={entries:<9,} {seconds:7.3f} s a round, "
                f"{memory / MEBIBYTE:5.0f} MiB = {ratio:.2f} x parameters"
            )
        (short, small), (long, large) = results
        print(f"  {large / small:.0f} x {grown} takes {long / short:.1f} x the time")
    print("Peak memory of the largest rank, K=12")
    floor = max(rank_peaks(1, 4))
    print(f"  data and imports {floor / MEBIBYTE:5.0f} MiB; beyond that, at d=7,950,010:")
    for devices in (1, 2, 3):
        print(
            f"  {devices} rank(s) {(max(rank_peaks(devices, 10_000)) - floor) / MEBIBYTE:5.0f} MiB"
        )
    return missed


if __name__ == "__main__":
    raise SystemExit(main())
