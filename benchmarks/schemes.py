"""Whether each baseline learns MNIST on a good link, and its round's time over the default's.

python benchmarks/schemes.py [OPTION=VALUE ...], as in data.dataset=mnist-sample
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from pytorch_lightning import Callback

from airfl_lightning.run import train

GOOD_LINK = {"radio.server_noise_dbw": -80, "radio.node_noise_dbw": -80, "data.partition": "iid"}
SIGNS = {"model.lr": 0.001}
SCHEMES = {
    "AirComp": {},
    "topk": {"codec": "topk"},
    "randk": {"codec": "randk"},
    "sign": {"codec": "sign"} | SIGNS,
    "projection": {"codec": "projection"},
    "Compressed": {"aggregator": "Compressed"},
    "OneBit": {"aggregator": "OneBit"} | SIGNS,
    "EnergyVote": {"aggregator": "EnergyVote"} | SIGNS,
    "Blind": {"aggregator": "Blind"},
    "EnergyBudget": {"design": "EnergyBudget"},
    "Private": {"aggregator": "Private", "model.clip_norm": 1},
    "FedProx": {"model.proximal": 0.1, "model.local_steps": 2},
}


class Clock(Callback):
    """Notes the processor time at which each round starts."""

    def __init__(self):
        self.starts = []

    def on_train_epoch_start(self, *_):
        self.starts.append(time.process_time())


def measure(*layers: dict) -> tuple[float, float]:
    """A run's last accuracy, and the seconds of its median round."""
    with tempfile.TemporaryDirectory() as folder:
        own = {"out": Path(folder, "run"), "trainer.callbacks": [Clock()]}
        result = train(GOOD_LINK, *layers, own, quiet=True)
        return result.metrics.accuracy.iloc[-1], np.median(np.diff(result.callbacks[0].starts))


def main(arguments: list[str]) -> int:
    """Print the table, and return how many schemes learn too little or take too long."""
    pairs = (argument.split("=", 1) for argument in arguments)
    options, missed = {name: yaml.safe_load(value) for name, value in pairs}, 0
    print("| scheme | accuracy | least | time |\n| --- | --- | --- | --- |")
    for name, scheme in SCHEMES.items():
        accuracies, ratios = [], []
        for seed in range(3):
            # A short default run beside each, since the machine's speed wanders.
            _, default = measure(options, {"rounds": 12})
            accuracy, seconds = measure(scheme, options, {"seed": seed})
            accuracies.append(accuracy)
            ratios.append(seconds / default)
        mean, least, ratio = statistics.mean(accuracies), min(accuracies), statistics.median(ratios)
        print(f"| `{name}` | {mean:.3f} | {least:.3f} | {ratio:.1f} |", flush=True)
        missed += (least <= 0.7 and name != "Private") + (
            ratio > (5 if name == "Compressed" else 2)
        )
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
