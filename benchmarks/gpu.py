"""Seconds a round on a GPU and on its host's CPU, and what exact kernels cost.

Run: python benchmarks/gpu.py. Rounds end by reading figures from the GPU, so none is left queued.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import torch
from pretrained import texts
from timing import median_seconds

from airfl_lightning.core.errors import AirflError

BATCHES = {"data.batch_size": 32}
JOBS = {
    "linear, K=20": {},
    "linear, K=200": {"data.num_nodes": 200},
    "cnn, K=20": BATCHES | {"model.network": "cnn", "model.local_steps": 5},
    "cnn, K=200": BATCHES | {"model.network": "cnn", "data.num_nodes": 200, "test_every": 1000},
    "resnet18, K=20": BATCHES | {"model.network": "resnet18", "test_every": 1000},
    "cnn, bf16-mixed": BATCHES | {"model.network": "cnn", "trainer.precision": "bf16-mixed"},
    "Tracking, pilots": {"aggregator": "Tracking", "radio.pilots": 200, "radio.control_bits": 16},
    "LowRank": {"aggregator": "LowRank"},
    "Robust, attacked": {"aggregator": "Robust", "attack": "little", "attack.count": 3},
    "SCAFFOLD": BATCHES | {"local": "scaffold", "model.local_steps": 5},
    "20 of K=1000": BATCHES | {"data.num_nodes": 1000, "sampler": "uniform", "sampler.size": 20},
    "LoRA, K=20": {"model.network": "language_model", "model.network.lora_rank": 4}
    | {"data.text": "text", "data.batch_size": 4, "aggregator": "Tracking", "test_every": 1000},
}
GPU = {"trainer.accelerator": "gpu"}
SETTINGS = {
    "CPU": {},
    "GPU": GPU,
    "GPU, tf32": GPU | {"trainer.tf32": True},
    "+ benchmark": GPU | {"trainer.tf32": True, "trainer.benchmark": True},
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6, help="at least 2")
    parser.add_argument("--dataset", default="auto")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB")
    parser.add_argument("--base", default="distilbert/distilgpt2", help="LoRA's language model")
    flags = parser.parse_args(argv)
    has_gpu = torch.cuda.is_available()
    settings = SETTINGS if has_gpu else {"CPU": {}}
    gpu = torch.cuda.get_device_name() if has_gpu else "no GPU"
    print(f"Median seconds a round: {gpu}, {torch.get_num_threads()} CPU threads")
    print(f"{'':<16}", *(f"{name:>12}" for name in settings))
    base = {"rounds": max(flags.rounds, 2), "data.dataset": flags.dataset}
    failures, folder = [], tempfile.TemporaryDirectory()
    text_file = Path(folder.name, "texts.csv")
    text_file.write_text("\n".join(["text", *texts()]))
    for job in flags.jobs:
        print(f"{job:<16}", end="")
        options = base | JOBS[job]
        if "data.text" in options:
            options |= {"data.dataset": str(text_file), "model.network.base": flags.base}
        for name, setting in settings.items():
            try:
                cell = f"{median_seconds(options | setting)['round']:.4f}"
            except AirflError as error:  # Most likely too little memory.
                cell = "failed"
                failures.append(f"{job}, {name}: {error}")
            print(f" {cell:>12}", end="", flush=True)
        print()
    folder.cleanup()
    print(*failures, sep="\n")
    return len(failures)


if __name__ == "__main__":
    sys.exit(bool(main()))
