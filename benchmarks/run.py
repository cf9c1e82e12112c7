"""Every speed and memory target from one command: python benchmarks/run.py [PART ...]"""

import importlib
import sys

PARTS = (
    *("solvers", "surfaces", "rounds", "trial", "calls", "cnn", "cohorts", "pretrained"),
    *("startup", "scaling", "sweeps", "schemes"),
)

if __name__ == "__main__":
    chosen = sys.argv[1:] or PARTS
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()}: choose from {', '.join(PARTS)}.")
    missed = 0
    for part in chosen:
        missed += importlib.import_module(part).main([]) or 0
        print(flush=True)
    print(f"{missed} target(s) missed.")
    sys.exit(bool(missed))
