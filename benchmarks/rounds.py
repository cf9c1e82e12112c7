"""A whole default round against a plain loop and against the machine's matrix-product rate."""

import statistics
from collections.abc import Sequence

import torch
from timing import median_seconds, timed
from torch.nn.functional import cross_entropy

from airfl_lightning.data import FederatedData

NODES = 20


def broadband_ratio() -> float:
    """A round on 64 subcarriers over a flat one. Short runs of the two take turns."""
    flat = {"data.dataset": "mnist", "rounds": 6}
    broadband = flat | {"radio.num_subcarriers": 64, "channel": "Multipath"}
    pairs = [[median_seconds(job)["round"] for job in (broadband, flat)] for _ in range(3)]
    ratio = statistics.median(wide / narrow for wide, narrow in pairs)
    print(f"On 64 subcarriers it takes {ratio:.2f} times as long (target 3)")
    return ratio


def main(argv: Sequence[str] | None = None) -> int:
    shards = FederatedData("mnist").shards(range(NODES))
    (batch,) = shards.batches(1, 0)
    inputs, test_inputs = batch.inputs.flatten(2), shards.test_inputs.flatten(1)
    models = [torch.nn.Linear(784, 10, bias=False) for _ in range(NODES)]

    def plain_loop() -> None:
        for model, images, labels in zip(models, inputs, batch.targets, strict=True):
            model.zero_grad()
            cross_entropy(model(images), labels).backward()
        with torch.no_grad():
            for model in models:
                (model(test_inputs).argmax(1) == shards.test_targets).float().mean()

    weights = torch.randn(NODES, 10, 784)

    def bare_products() -> None:
        (weights @ inputs.mT) @ inputs
        weights.flatten(0, 1) @ test_inputs.T

    square = torch.randn(2048, 2048)
    flops = 2 * 7840 * (2 * len(shards.inputs) + NODES * len(test_inputs))
    references = {"plain": plain_loop, "bare": bare_products, "dense": lambda: square @ square}
    references = {name: timed(work) for name, work in references.items()}
    print(f"The default round on {torch.get_num_threads()} thread(s), and its ratio to each of:")
    titles = ("plain loop", "dense rate", "bare products")
    print(f"  execution{'round':>10}", *(f"{title:>16}" for title in titles))
    ratios = {}
    for path, rounds in (("auto", 30), ("vmap", 6), ("loop", 6)):
        options = {"data.dataset": "mnist", "model.execution": path, "rounds": rounds}
        times = median_seconds(options, **references)
        times["dense"] *= flops / (2 * len(square) ** 3)
        ours = times["round"]
        ratios[path] = ours / times["plain"]
        cells = [
            f"{times[n] * 1e3:7.0f} ms {ours / times[n]:5.2f}" for n in ("plain", "dense", "bare")
        ]
        print(f"  {path:<9}{ours * 1e3:7.0f} ms", *cells)
    print("  targets for auto: at most 0.5 of the plain loop, and toward 1.5 of the dense rate")
    return int(ratios["auto"] > 0.5) + int(broadband_ratio() > 3)


if __name__ == "__main__":
    raise SystemExit(main())
