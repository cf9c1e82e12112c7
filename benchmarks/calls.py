"""How many Python calls into the package one default round of aggregation makes."""

import sys
from collections import Counter
from pathlib import Path

import torch

import airfl_lightning
from airfl_lightning.aggregation import AirComp

TARGET = 500


def count_calls() -> Counter[str]:
    """By file, for the paper's 20 nodes and 7,840 entries. Resuming a generator counts too."""
    package, calls = Path(airfl_lightning.__file__).parent, Counter()

    def count(frame, event, _):
        if event == "call" and (file := Path(frame.f_code.co_filename)).is_relative_to(package):
            calls[str(file.relative_to(package))] += 1

    aggregator, gradients = AirComp(), torch.randn(20, 7840)
    for round in (1, 2):
        aggregator(gradients, round)
    sys.setprofile(count)
    aggregator(gradients, 3, overwrite=True)
    sys.setprofile(None)
    return calls


def main(argv=None) -> int:
    calls = count_calls()
    print(f"A default round makes {calls.total()} calls into {len(calls)} files (target {TARGET})")
    for file, count in calls.most_common(8):
        print(f"  {count:4} {file}")
    return int(calls.total() > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
