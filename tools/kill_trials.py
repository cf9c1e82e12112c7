"""Kill runs at random moments, resume them, and compare with a run that was left alone.

python tools/kill_trials.py --kills 50
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from airfl_lightning.run import load_replica

NODES, ROUNDS = 6, 60
FLAGS = [
    *("--model.network", f"{Path(__file__).parents[1]}/examples/my_network.py:SmallNet"),
    *f"""--data.dataset mnist-sample --data.num_nodes {NODES} --data.batch_size 32
    --rounds {ROUNDS} --model.momentum 0.9 --model.local_steps 2 --model.schedule cosine
    --model.schedule_rounds {ROUNDS} --channel.correlation 0.9 --resync_every 7
    --checkpoint_every 2""".split(),
]


def launch(folder: Path) -> subprocess.Popen:
    """Start or resume a run, and return when it is about to write to its folder."""
    command = [sys.executable, "-m", "airfl_lightning", "train", *FLAGS, "--resume"]
    process = subprocess.Popen([*command, "--out", folder], stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def finish(process: subprocess.Popen) -> None:
    process.communicate()
    if process.returncode:
        sys.exit(f"A run failed with status {process.returncode}.")


def contents(folder: Path) -> tuple:
    (events,) = folder.glob("events.out.tfevents.*")
    points = [(e.step, str(e.summary)) for e in LegacyEventFileLoader(str(events)).Load() if e.step]
    states = [load_replica(folder, node, trust_code=True).state_dict() for node in range(NODES)]
    weights = [tensor.numpy().tobytes() for state in states for tensor in state.values()]
    return (folder / "metrics.csv").read_bytes(), points, weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, moments, runs = random.Random(arguments.seed), Counter(), 0
    with tempfile.TemporaryDirectory() as scratch:
        process, start = launch(Path(scratch, "whole")), time.time()
        finish(process)
        duration = Path(scratch, "whole/summary.json").stat().st_mtime - start
        wanted = contents(Path(scratch, "whole"))
        while moments.total() < arguments.kills:
            folder, runs = Path(scratch, str(runs)), runs + 1
            while True:
                process = launch(folder)
                time.sleep(duration * 0.6 * rng.random())
                if (folder / "summary.json").exists():
                    finish(process)
                    break
                process.kill()
                process.communicate()
                saved = {file.suffix for file in folder.glob("checkpoints/*")}
                moments[
                    "while writing a checkpoint"
                    if ".partial" in saved
                    else "between checkpoints"
                    if saved
                    else "before the first checkpoint"
                ] += 1
            if contents(folder) != wanted:
                sys.exit(f"Run {runs} differs from the uninterrupted one.")
    print(f"{moments.total()} kills in {runs} runs, all identical: {dict(moments)}")


if __name__ == "__main__":
    main()
