"""Outputs, labels and logged names that could be read in more than one way."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import LearningRateMonitor
from pytorch_lightning.loggers import CSVLogger
from torch import nn

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.learning import FederatedModel

X = torch.randn(60, 4, generator=torch.Generator().manual_seed(0))
TWO, THREE = (X[:, 0] > 0).long(), X[:, :3].argmax(1)


class Ending(nn.Linear):
    def __init__(self, width, end):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            super().__init__(4, width)
        self.end = end

    def forward(self, inputs):
        return self.end(super().forward(inputs))


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = {"dataset": (X, TWO), "num_nodes": 2, "rounds": 3, "aggregator": "ErrorFree"}
    return lambda **options: airfl.train(**small | options, quiet=True)


def task_of(network, labels):
    return FederatedModel(network, FederatedData((X, labels), num_nodes=2)).task


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, lambda o, t: nn.functional.binary_cross_entropy(o, t)])
def test_a_sigmoid_written_by_hand_gives_the_numbers_of_its_logits(loss, train):
    wanted = train(network=Ending(1, lambda z: z), lr=1).metrics
    found = train(network=Ending(1, lambda z: 1 / (1 + (-z).exp())), lr=1, loss=loss).metrics
    np.testing.assert_allclose(found[["loss", "accuracy"]], wanted[["loss", "accuracy"]], 1e-5)


@pytest.mark.parametrize(
    ("end", "is_sigmoid", "is_own"),
    [
        (lambda z: (1 + z.tanh()) / 2, True, True),
        (lambda z: z.sigmoid() + 1e-6, True, True),
        (torch.sigmoid, True, False),
        (torch.tanh, False, False),
        (torch.relu, False, False),
        (lambda z: 0.5 + z / 10, False, False),
    ],
)
def test_only_outputs_that_cannot_leave_0_to_1_are_probabilities(end, is_sigmoid, is_own):
    task = task_of(Ending(1, end), TWO)
    assert (task.gives_probabilities, task.has_own_sigmoid) == (is_sigmoid, is_own)


def test_an_embedding_before_the_logits_is_refused():
    for labels, width in ((THREE, 3), (TWO, 1)):
        with pytest.raises(InputError, match="member 2 that fits"):
            task_of(Ending(8, lambda z, width=width: (z, z[:, :width])), labels)
    for end in (lambda z: (z[:, :3], z), lambda z: (z, z[:, :5], z.sum())):
        assert task_of(Ending(8, end), THREE).kind == "multiclass"


DOUBTFUL = {
    "encode a class": {f"is_{name}": (k == THREE).long() for k, name in enumerate("pqr")},
    "split the rows": {"species": THREE, "part": ["train", "test"] * 30},
    "'fold' seems to split": {"species": THREE, "fold": np.arange(60) % 5},
}


@pytest.mark.parametrize("cause", [*DOUBTFUL, "could be column 'alive'"])
def test_a_doubtful_last_column_is_the_label_only_if_named(cause, tmp_path):
    first = {} if cause in DOUBTFUL else {"alive": TWO}
    table = pd.DataFrame(first | {"a": X[:, 0], "b": X[:, 1]} | DOUBTFUL.get(cause, {"c": THREE}))
    table.to_csv(file := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=f"{cause}.*`label`"):
        FederatedData(str(file), num_nodes=2).describe()
    assert FederatedData(str(file), num_nodes=2, label=-1).describe().num_classes


@pytest.mark.slow
def test_a_resume_may_name_the_label_that_was_guessed_but_no_other(train):
    pd.DataFrame({"a": X[:, 0], "b": TWO, "c": THREE}).to_csv("t.csv", index=False)
    options = {"dataset": "t.csv", "out": "run", "resume": True}
    train(rounds=1, **options)
    with pytest.raises(InputError, match=r"contents of --data\.dataset"):
        train(label="b", **options)
    assert train(label="c", **options).summary["round"] == 3


@pytest.mark.slow
def test_a_monitored_rate_is_logged_once_at_its_own_round(train, contents):
    options = {"schedule": "inverse", "schedule_rounds": 1, "out": "run", "resume": True}
    for rounds in (2, 4):
        logger = CSVLogger("own", version=rounds)
        result = train(callbacks=[LearningRateMonitor()], logger=logger, rounds=rounds, **options)
        logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
        np.testing.assert_allclose(logged["lr-SGD"], logged["lr"])
    points = [point for point in contents(result.folder, 0)[1] if "lr-SGD" in point[1]]
    assert [step for step, *_ in points] == [1, 2, 3, 4]
    np.testing.assert_allclose([point[2] for point in points], result.metrics["lr"][1:], 1e-6)
