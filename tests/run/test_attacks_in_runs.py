"""Attacks, rules and the server's data, chosen by flags."""

import numpy as np
import pandas as pd
import pytest
import torch

from airfl_lightning.aggregation import Server
from airfl_lightning.aggregation.attacks import Flip
from airfl_lightning.data import FederatedData
from airfl_lightning.options import resolve
from airfl_lightning.run import load_replica, train

pytestmark = pytest.mark.slow
FLIP = {"attack": "flip", "attack.count": 3, "attack.scale": 10}


class Alone(Server):
    def update(self, estimate, context):
        return context.trusted_gradient()


@pytest.fixture
def run(tiny_npz, tmp_path):
    def run(name, options):
        base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 3, "out": tmp_path / name}
        return train(base, options, quiet=True)

    return run


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--attack flip", "either --attack.count or --attack.ids"),
        ("--attack flip --attack.count 1 --attack.ids [1]", "either"),
        ("--attack.count 1", "chosen with --attack"),
        ("--attack flip --attack.count 5", "leaves none of the 5 nodes honest"),
        ("--attack flip --attack.ids [5]", "--attack.ids go from 0 to 4"),
        ("--attack jammer --attack.count 1", "has no --attack.count"),
        ("--attack jammer --aggregator ErrorFree", "would have no effect"),
        ("--attack labels --attack.count 1 --data.task regression", "needs classes"),
        ("--aggregator Robust", "--aggregator.groups 10 is more than"),
        ("--aggregator Robust --grouping none --aggregator.groups 3", "would have no effect"),
        ("--aggregator Digital --rule trust", "needs --data.trusted"),
        ("--rule median", "Choose another"),
        ("--aggregator Digital --rule median --local scaffold --model.local_steps 2", "would bend"),
        (
            "--aggregator Digital --rule trust --data.trusted 9 --data.batch_size 4 "
            "--model.local_epochs 1",
            "fewer steps",
        ),
        ("--data.trusted 100", "more than the 98 samples"),
    ],
)
def test_refusals(airfl, tiny, tmp_path, flags, words):
    status, _, error = airfl(*tiny, *flags.split())
    assert status != 0
    assert words in error
    assert not (tmp_path / "runs").exists()


def test_later_layers_switch_an_attack_off_or_name_its_nodes():
    assert resolve(FLIP, {"attack": None}) == resolve()
    assert resolve(FLIP, {"attack.ids": [1]})["attack.count"] is None
    assert resolve(FLIP, {"aggregator": "OneBit"})["attack.scale"] == 10
    assert resolve({"attack": Flip(10.0, count=3)}) == resolve(FLIP)


def test_flipped_labels_are_those_of_a_data_set_with_the_attackers_labels_flipped(run, tmp_path):
    rng = np.random.default_rng(0)
    x, y, users = rng.normal(size=(50, 4)), np.arange(50) % 3, np.arange(50) // 10
    weights = []
    for name, labels, attack in (
        ("a", y, {"attack": "labels", "attack.ids": [1, 3]}),
        ("b", np.where(users % 2, 2 - y, y), {}),
    ):
        np.savez(tmp_path / name, x_train=x, y_train=labels, x_test=x, y_test=y, user=users)
        data = {"data.dataset": f"{tmp_path / name}.npz", "data.user": "user"}
        weights.append(load_replica(run(name, data | attack).folder).state_dict())
    torch.testing.assert_close(*weights)


class Jittered(torch.utils.data.Dataset):
    def __init__(self, flipped=False):
        self.flipped = flipped

    def __len__(self):
        return 12

    def __getitem__(self, index):
        return torch.randn(3) + index, 2 - index % 3 if self.flipped else index % 3


def test_samples_that_are_drawn_anew_get_flipped_labels_too(run):
    weights = []
    for name, attack in (("a", {"attack": "labels", "attack.ids": [1]}), ("b", {})):
        users = {"u": Jittered(), "v": Jittered(flipped=not attack)}
        data = {"data.dataset": users, "data.num_nodes": 2}
        weights.append(load_replica(run(name, data | attack).folder).state_dict())
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("more", [{"downlink": "ideal"}, {"sampler": "uniform", "sampler.size": 2}])
def test_the_trusted_gradient_is_that_of_the_servers_model_on_its_samples(run, tiny_npz, more):
    options = {"server": Alone, "downlink": "analog", "data.trusted": 9, "model.lr": 0.1} | more
    folders = [run(f"{n}", options | {"rounds": n}).folder for n in (1, 3)]
    network, final = (load_replica(folder, "server") for folder in folders)
    shards = FederatedData(tiny_npz, num_nodes=5, trusted=9).shards(range(5))
    own, optimizer = shards.trusted, torch.optim.SGD(network.parameters(), 0.1)
    assert (len(own.targets), len(torch.cat([own.inputs, shards.inputs]).unique(dim=0))) == (9, 103)
    assert len(shards.targets) == 94
    for _ in range(2):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(own.inputs), own.targets).backward()
        optimizer.step()
    torch.testing.assert_close(network.state_dict(), final.state_dict())


def test_attackers_follow_their_ids_through_a_samplers_cohorts(run):
    sampler = {"sampler": "round_robin", "sampler.size": 2, "rounds": 5, "aggregator": "ErrorFree"}
    table = run("a", sampler | {"attack": "flip", "attack.ids": [0, 1]}).metrics.iloc[1:]
    assert table["attackers"].tolist() == [2, 0, 1, 1, 0]
    assert (table["gradient_mse"] > 1e-9).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize(
    "more",
    [
        {"attack": "labels", "attack.count": 1, "rule": "trust", "data.trusted": 9},
        {"attack": "jammer", "channel.correlation": 0.9, "sampler": "uniform", "sampler.size": 4},
    ],
)
def test_a_robust_run_under_attack_resumes_exactly(run, more):
    options = {"aggregator": "Robust", "aggregator.groups": 3, "design": "CarryOver"} | more
    whole = run("whole", options | {"rounds": 4})
    run("parts", options | {"rounds": 2})
    parts = run("parts", options | {"rounds": 4, "resume": True})
    pd.testing.assert_frame_equal(whole.metrics, parts.metrics, check_exact=True)


def test_a_resume_cannot_add_an_attack_or_a_rule(airfl, tiny):
    assert airfl(*tiny, "--aggregator", "Digital", "--out", "a")[0] == 0
    for flags in ("--attack jammer", "--rule median", "--codec topk"):
        status, _, error = airfl("--out", "a", "--resume", "--rounds", 4, *flags.split())
        assert status != 0
        assert f"{flags.split()[0]} was not set" in error


def test_the_median_withstands_what_breaks_the_papers_design(tmp_path):
    base = {"data.dataset": "mnist-sample", "data.partition": "iid", "data.batch_size": 32}
    base |= {"rounds": 15, "test_every": 15, "model.lr": 0.05} | FLIP
    paper, robust = (
        train(base, {"aggregator": name, "out": tmp_path / name}, quiet=True).metrics["accuracy"]
        for name in ("AirComp", "Robust")
    )
    assert paper.iloc[-1] < 0.3
    assert robust.iloc[-1] > 0.65
