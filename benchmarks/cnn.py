"""Federated averaging of the CNN, and testing it, against plain loops and pfl-research."""

import contextlib
import importlib.util
import io
from collections.abc import Sequence

import torch
from timing import Reference, clock, median_seconds, timed
from torch.nn.functional import cross_entropy

from airfl_lightning.data import FederatedData, Shards
from airfl_lightning.learning import NETWORKS

STEPS, BATCH, LR = 5, 32, 0.01
JOB = {"data.dataset": "mnist", "model.network": "cnn", "model.lr": LR}
JOB |= {"model.local_steps": STEPS, "data.batch_size": BATCH}
ERROR_FREE = {"aggregator": "ErrorFree"}


def make_network() -> torch.nn.Module:
    return NETWORKS["cnn"]((1, 28, 28), 10)


def by_node(shards: Shards) -> list[tuple[torch.Tensor, torch.Tensor]]:
    sizes = shards.sizes.tolist()
    return list(zip(shards.inputs.split(sizes), shards.targets.split(sizes), strict=True))


def plain_averaging(shards: Shards) -> Reference:
    network, nodes = make_network(), by_node(shards)
    optimizer = torch.optim.SGD(network.parameters(), lr=LR)
    common = {name: tensor.clone() for name, tensor in network.state_dict().items()}

    def one_round() -> None:
        mean = {name: torch.zeros_like(tensor) for name, tensor in common.items()}
        for images, labels in nodes:
            network.load_state_dict(common)
            for rows in torch.randint(len(labels), (STEPS, BATCH)):
                optimizer.zero_grad()
                cross_entropy(network(images[rows]), labels[rows]).backward()
                optimizer.step()
            for name, tensor in network.state_dict().items():
                mean[name].add_(tensor, alpha=1 / len(nodes))
        common.update(mean)

    return timed(one_round)


def plain_test(shards: Shards) -> Reference:
    networks = [make_network() for _ in shards.nodes]
    batches = list(zip(shards.test_inputs.split(500), shards.test_targets.split(500), strict=True))

    @torch.no_grad()
    def test() -> None:
        for network in networks:
            sum((network(images).argmax(1) == labels).sum() for images, labels in batches)

    return timed(test)


def pfl_averaging(shards: Shards, cohort: int | None = None) -> Reference:
    """Its second iteration, since it evaluates in the first. Its batches are made beforehand."""
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.callback.base import TrainingProcessCallback
    from pfl.data import FederatedDataset
    from pfl.data.dataset import Dataset
    from pfl.data.sampling import get_user_sampler
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel

    network, ends = make_network(), []
    network.loss = lambda images, labels: cross_entropy(network(images), labels)
    network.metrics = lambda *_, **__: {}
    model = PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), lr=1))
    users = [Dataset([part[: STEPS * BATCH] for part in node]) for node in by_node(shards)]
    sampler = get_user_sampler("minimize_reuse", list(shards.nodes))
    backend = SimulatedBackend(FederatedDataset(users.__getitem__, sampler), None)

    class Timer(TrainingProcessCallback):
        def after_central_iteration(self, *_, **__):
            ends.append(clock())
            return False, Metrics()

    def reference() -> float:
        with contextlib.redirect_stdout(io.StringIO()):
            FederatedAveraging().run(
                NNAlgorithmParams(2, 100, cohort or len(users), None),
                backend,
                model,
                NNTrainHyperParams(
                    local_num_epochs=None,
                    local_learning_rate=LR,
                    local_batch_size=BATCH,
                    local_num_steps=STEPS,
                ),
                NNEvalHyperParams(None),
                [Timer()],
            )
        return ends[-1] - ends[-2]

    return reference


def compare(title: str, options: dict, references: dict[str, Reference], **targets: float) -> int:
    """Print a round's time over each reference's; returns how many are above their target."""
    times = median_seconds(JOB | options, **references)
    ratios = {name: times["round"] / times[name] for name in references}
    cells = [
        f"{ratio:.3f} of {name}'s {times[name]:.2f} s"
        + (f" (target {targets[name]})" if name in targets else "")
        for name, ratio in ratios.items()
    ]
    print(f"  {title:<34}{times['round']:6.2f} s:", ", ".join(cells), flush=True)
    return sum(ratio > targets.get(name, ratio) for name, ratio in ratios.items())


def main(argv: Sequence[str] | None = None) -> int:
    print(f"A CNN round of {STEPS} steps of {BATCH} on {torch.get_num_threads()} thread(s)")
    has_pfl, missed = importlib.util.find_spec("pfl") is not None, 0
    if not has_pfl:
        print("  pfl-research is not installed, so it is left out: see docs/performance.md.")
    for nodes, rounds in ((200, 4), (20, 16)):
        shards = FederatedData("mnist", num_nodes=nodes).shards(range(nodes))
        references = {"plain": plain_averaging(shards)}
        references |= {"pfl": pfl_averaging(shards)} if has_pfl else {}
        options = {"data.num_nodes": nodes, "rounds": rounds, "test_every": 100}
        title = f"K={nodes}, no test"
        missed += compare(
            f"{title}, ErrorFree", options | ERROR_FREE, references, plain=0.7, pfl=0.5
        )
    compare(f"{title}, AirComp", options, references)
    references, options = {"test": plain_test(shards)}, {"rounds": 6}
    missed += compare("--test_samples 500", options | {"test_samples": 500}, references, test=0.15)
    missed += compare("equal replicas, full test", options | ERROR_FREE, references, test=0.15)
    compare("unequal replicas, full test", {"rounds": 4}, references)
    return missed


if __name__ == "__main__":
    raise SystemExit(main())
