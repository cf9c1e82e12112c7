"""Time `--help` and the refusal of a misspelt flag against importing Lightning.

Each is a whole process, in CPU time, and they take turns. Run: python benchmarks/startup.py
"""

import argparse
import os
import statistics
import subprocess
import sys

TARGET = 0.5
REFERENCE = ["-c", "import pytorch_lightning"]
#: The arguments of `airfl train`, and the exit status that they give.
JOBS = {"--help": 0, "--radio.num_antenas 1": 2}


def cpu_seconds(arguments, status=0):
    def used():
        times = os.times()
        return times.children_user + times.children_system

    before = used()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode != status:
        raise SystemExit(done.stderr)
    return used() - before


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    reference, jobs = [], {flags: [] for flags in JOBS}
    for _ in range(parser.parse_args(argv).repeats):
        reference.append(cpu_seconds(REFERENCE))
        for flags, status in JOBS.items():
            command = ["-m", "airfl_lightning", "train", *flags.split()]
            jobs[flags].append(cpu_seconds(command, status))
    importing, missed = statistics.median(reference), 0
    print(f"Importing Lightning: {importing:.1f} s")
    for flags, times in jobs.items():
        seconds = statistics.median(times)
        missed += seconds / importing > TARGET
        print(f"train {flags}: {seconds:.1f} s, ratio {seconds / importing:.2f} (target {TARGET})")
    return missed


if __name__ == "__main__":
    sys.exit(bool(main()))
