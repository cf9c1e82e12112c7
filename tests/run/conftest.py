import pytest

from airfl_lightning.__main__ import main


@pytest.fixture
def airfl(capsys, tmp_path, monkeypatch):
    """Run `airfl train` in this process, in an empty folder; gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["train", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def tiny(tiny_npz):
    return ["--data.dataset", tiny_npz, "--data.num_nodes", "5", "--rounds", "3"]


@pytest.fixture
def stateful(tiny_npz, pytestconfig):
    """A run in which everything that could have state has some."""
    return {
        "data.dataset": tiny_npz,
        "data.num_nodes": 5,
        "data.batch_size": 8,
        "model.network": f"{pytestconfig.rootpath}/examples/my_network.py:SmallNet",
        "model.momentum": 0.8,
        "model.local_steps": 2,
        "model.schedule": "cosine",
        "model.schedule_rounds": 40,
        "channel.correlation": 0.8,
        "radio.dropout": 0.1,
        "radio.csi_error": 0.01,
        "resync_every": 4,
        "test_every": 2,
        "rounds": 9,
    }


@pytest.fixture
def contents():
    """Everything simulated in a run folder: the table, TensorBoard's points and the weights."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    from airfl_lightning.run import load_replica

    def read(folder, nodes=5):
        (file,) = folder.glob("events.out.tfevents.*")
        points = [
            (event.step, value.tag, value.simple_value, value.histo.sum)
            for event in LegacyEventFileLoader(str(file)).Load()
            for value in event.summary.value
        ]
        states = [load_replica(folder, k, trust_code=True).state_dict() for k in range(nodes)]
        weights = [{name: tensor.tolist() for name, tensor in s.items()} for s in states]
        return (folder / "metrics.csv").read_text(), sorted(points), weights

    return read
