import sys

import pytest
import torch

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import load_replica

CODE = """
import pathlib, torch
from airfl_lightning.wireless import FadeAware, Rayleigh
pathlib.Path(__file__).with_name("imported").touch()
class Design(FadeAware): pass
class Channel(Rayleigh): pass
def net(width=3): return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, width))
"""


def net(width=3):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, width))


@pytest.fixture
def small(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return {"dataset": tiny_npz, "num_nodes": 2, "rounds": 2, "quiet": True}


@pytest.fixture
def someone_elses(small, tmp_path):
    """Trains with these parts of a file that leaves a mark when it is imported."""

    def make(**names):
        (file := tmp_path / "theirs.py").write_text(CODE)
        folder = airfl.train(**small, **{k: f"{file}:{v}" for k, v in names.items()}).folder
        for name, module in list(sys.modules.items()):
            if vars(module).get("__file__") == str(file):
                del sys.modules[name]
        (tmp_path / "imported").unlink()
        return folder

    return make


def test_a_folders_network_is_imported_only_on_request(someone_elses, tmp_path):
    folder = someone_elses(network="net", design="Design")
    with pytest.raises(InputError, match=r"theirs\.py:net.*trust_code=True"):
        load_replica(folder)
    mine = load_replica(folder, network=net)
    assert not (tmp_path / "imported").exists()
    trusted = load_replica(folder, trust_code=True)
    assert (tmp_path / "imported").exists()
    torch.testing.assert_close(mine.state_dict(), trusted.state_dict())


@pytest.mark.slow
def test_reading_or_passing_over_a_folder_imports_nothing(someone_elses, small, tmp_path):
    folder = someone_elses(design="Design", channel="Channel")
    assert load_replica(folder)(torch.zeros(1, 1, 8, 8)).shape == (1, 3)
    assert len(airfl.load(folder).metrics) == 3
    assert len(airfl.table(folder)) == 1
    ours = airfl.train(**small, resume=True).folder
    assert ours != folder
    assert airfl.train(**small | {"rounds": 3}, resume=True).folder == ours
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("loss", ["damaged", "deleted"])
def test_an_earlier_model_never_passes_for_the_last(loss, small):
    folder = airfl.train(**small, checkpoint_every=1).folder
    wanted, last = load_replica(folder).state_dict(), folder / "checkpoints/round-000002.ckpt"
    last.unlink()
    if loss == "damaged":
        last.write_bytes(b"PK")
    with pytest.raises(InputError, match="--resume"):
        load_replica(folder)
    airfl.train(out=folder, resume=True, quiet=True)
    torch.testing.assert_close(load_replica(folder).state_dict(), wanted, rtol=0, atol=0)


def lazy():
    return torch.nn.Sequential(
        torch.nn.Flatten(), torch.nn.LazyBatchNorm1d(), torch.nn.LazyLinear(3)
    )


def test_a_lazy_network_keeps_its_trained_weights_at_its_first_call(small, tiny_npz):
    result = airfl.train(**small, network=lazy, aggregator="ErrorFree")
    network = load_replica(result.folder, network=lazy)
    network(torch.zeros(2, 1, 8, 8))
    saved = torch.load(result.folder / "checkpoints/round-000002.ckpt")["tensors"]
    assert torch.equal(network[2].weight, saved["weight/2.weight"][0])
    assert torch.equal(network[1].running_var, saved["buffer/1.running_var"][0])


def test_half_a_row_of_a_killed_run_is_no_result(small):
    result = airfl.train(**small)
    (result.folder / "summary.json").unlink()
    with (result.folder / "metrics.csv").open("a") as file:
        file.write("3,1.0,0.")
    assert airfl.load(result.folder).metrics.equals(result.metrics)
