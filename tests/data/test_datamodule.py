import gc
import warnings
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import FederatedData, IIDPartition, Partitioner
from airfl_lightning.data.mnist import IDX_DATASETS


class Recorder(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.seen = []

    def training_step(self, shards, _):
        assert shards is self.trainer.datamodule.local_shards
        self.seen.append((self.current_epoch, shards.inputs.dtype, weakref.ref(shards.inputs)))
        return self.weight**2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def set_up_as_rank(data, monkeypatch, rank, answers):
    """Set `data` up as one of several ranks, whose earlier answers to the exchange are given."""
    monkeypatch.setattr(NodeShard, "share", lambda _, value: answers.append(value) or answers)
    strategy = SimpleNamespace(root_device=torch.device("cpu"))
    data.trainer = SimpleNamespace(
        callbacks=[], global_rank=rank, world_size=3, precision="32-true", strategy=strategy
    )
    data.setup("fit")


@pytest.mark.parametrize(
    ("precision", "dtype"), [("32-true", torch.float32), ("64-true", torch.float64)]
)
def test_a_trainer_gets_the_shards_once_a_round_and_frees_them(npz, tmp_path, precision, dtype):
    model, data = Recorder(), FederatedData(npz())
    trainer = Trainer(
        max_epochs=3,
        precision=precision,
        accelerator="cpu",
        barebones=True,
        plugins=[LightningEnvironment()],
        default_root_dir=tmp_path,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*available but not used")
        trainer.fit(model, datamodule=data)
    assert [seen[:2] for seen in model.seen] == [(0, dtype), (1, dtype), (2, dtype)]
    assert data.local_shards is None
    assert model.seen[0][2]() is None


def test_a_rank_keeps_only_its_own_samples(mnist, tmp_path, monkeypatch):
    mnist.write(tmp_path)
    stored = weakref.ref(IDX_DATASETS["mnist"].load(tmp_path, may_download=False))
    data = FederatedData("mnist", str(tmp_path), num_nodes=7)
    set_up_as_rank(data, monkeypatch, 1, [])
    gc.collect()
    assert stored() is None
    assert data.local_shards.nodes == range(2, 4)
    assert data.local_shards.sizes.tolist() == [9, 9, 9, 9, 8, 8, 8]
    assert torch.equal(data.local_shards.inputs, data.shards(range(7)).inputs[18:36])


def test_ranks_must_read_the_same_data(mnist, tmp_path, monkeypatch):
    mnist.write(tmp_path / "full")
    answers = []
    set_up_as_rank(FederatedData(dir=str(tmp_path / "full")), monkeypatch, 0, answers)
    with pytest.raises(SimulationError, match=r"different data.*full MNIST.*embedded"):
        set_up_as_rank(FederatedData(dir=str(tmp_path / "empty")), monkeypatch, 1, answers)


def test_ranks_must_split_alike(npz, monkeypatch):
    shared = np.random.default_rng(0)

    class OwnGenerator(Partitioner):
        def split(self, targets, num_nodes, rng):
            return np.array_split(shared.permutation(len(targets)), num_nodes)

    answers = []
    set_up_as_rank(FederatedData(npz(), partition=OwnGenerator()), monkeypatch, 0, answers)
    with pytest.raises(SimulationError, match="split the data differently"):
        set_up_as_rank(FederatedData(npz(), partition=OwnGenerator()), monkeypatch, 1, answers)


def test_data_that_changes_before_it_is_read_again_is_refused(npz, monkeypatch):
    data = FederatedData(npz())
    set_up_as_rank(data, monkeypatch, 0, [])
    npz(x_test=np.ones(10))
    with pytest.raises(SimulationError, match="has changed"):
        data.shards(range(1))


def test_the_seed_decides_the_partition(npz):
    def counts(seed):
        data = FederatedData(npz(), partition=IIDPartition(), seed=seed)
        assert data.describe() is data.describe()
        return data.describe().label_counts.tolist()

    assert counts(0) == counts(0) != counts(1)


def test_the_constructor_reads_nothing(tmp_path, mirror):
    for dataset in ("auto", "cifar10", "absent.npz", "absent.module.Name"):
        FederatedData(dataset)
    assert mirror.requests == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "options",
    [
        {"dataset": "MNIST"},
        {"dataset": "some/file.parquet"},
        {"dir": ""},
        {"download": "no"},
        {"num_nodes": 0},
        {"partition": "iid"},
        {"batch_size": 0},
        {"standardise": None},
        {"dataset_args": {"size": 3}},
        {"seed": -1},
    ],
    ids=str,
)
def test_a_bad_option_is_named_at_once(options):
    with pytest.raises(InputError, match=f"^`{next(iter(options))}` "):
        FederatedData(**options)


def test_more_nodes_than_samples(npz):
    with pytest.raises(InputError, match=r"`num_nodes` 104 is more than the 103"):
        FederatedData(npz(), num_nodes=104).describe()
