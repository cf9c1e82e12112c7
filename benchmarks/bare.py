"""The benchmark's trial as a researcher would write it: one antenna, no checks and no logs.

It shares no code with the simulator. Run: python benchmarks/bare.py FOLDER_WITH_MNIST
"""

import gzip
import sys
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy

NODES, BATCH, ROUNDS, LR = 20, 64, 50, 0.03
NODE_POWER, SERVER_POWER, NOISE = 1.0, 10.0, 1e-5


def load(folder):
    """Standardised MNIST, sorted by label. A script of many trials does this once."""

    def read(name, header):
        path = next(Path(folder).rglob(f"{name}-idx*"))
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    def images(name):
        return read(name, 16).view(-1, 784).float().div_(255).sub_(0.1307).div_(0.3081)

    labels, order = read("train-labels", 8).long().sort(stable=True)
    train = images("train-images")[order], labels
    return *train, images("t10k-images"), read("t10k-labels", 8).long()


def test(weights, inputs, labels):
    """The replicas' mean loss and accuracy."""
    scores = (inputs @ weights.flatten(0, 1).T).view(len(inputs), len(weights), 10)
    wanted = labels[:, None].expand(-1, len(weights))
    loss = cross_entropy(scores.flatten(0, 1), wanted.flatten())
    return float(loss), float((scores.argmax(dim=2) == wanted).float().mean())


def trial(data, seed):
    """The tests before the first round and after the last."""
    inputs, labels, *test_set = data
    rng, _ = np.random.default_rng(seed), torch.manual_seed(seed)
    x, y = rng.uniform(0, 20, NODES), rng.uniform(-10, 10, NODES)
    amplitude = np.sqrt(1e-3 * ((x + 50) ** 2 + y**2 + 10**2) ** -1.1)
    weights = torch.nn.Linear(784, 10, bias=False).weight.detach().repeat(NODES, 1, 1)
    first, size = test(weights[:1], *test_set), len(labels) // NODES
    for _ in range(ROUNDS):
        drawn = [node * size + rng.choice(size, BATCH, replace=False) for node in range(NODES)]
        rows = torch.from_numpy(np.concatenate(drawn))
        batch = inputs.index_select(0, rows).view(NODES, BATCH, 784)
        scores = weights.requires_grad_() @ batch.mT
        loss = NODES * cross_entropy(scores, labels[rows].view(NODES, BATCH))
        gradients = torch.autograd.grad(loss, weights)[0].flatten(1)
        estimates = over_the_air(gradients, amplitude, rng)
        weights = weights.detach().sub_(estimates.view_as(weights), alpha=LR)
    return first, test(weights, *test_set)


def over_the_air(gradients, amplitude, rng):
    """Each node's estimate of the mean, by uniform forcing over Rician channels."""
    scatter = rng.standard_normal((2, NODES, 2)).view(complex)[..., 0] / 2
    up, down = amplitude * (np.sqrt(0.5) + scatter)
    means = gradients.mean(dim=1, keepdim=True)
    centred = gradients - means
    shares = centred.norm(dim=1).numpy() / np.sqrt(centred.shape[1]) / NODES
    phi = (NODE_POWER * np.abs(up) ** 2 / shares**2).min()
    wanted = centred.mean(dim=0)  # Inversion is exact, so the channels cancel.
    beta = SERVER_POWER / (phi * float(wanted.square().mean()) + NOISE)
    # A node keeps the real part, so half of each noise is all that need be drawn.
    heard = wanted + np.sqrt(NOISE / 2 / phi) * torch.randn_like(wanted) + means.mean()
    deviations = torch.tensor(np.sqrt(NOISE / 2 / (beta * phi)) / np.abs(down), dtype=torch.float32)
    return torch.randn_like(gradients).mul_(deviations[:, None]).add_(heard)


if __name__ == "__main__":
    print(trial(load(sys.argv[1]), seed=0))
