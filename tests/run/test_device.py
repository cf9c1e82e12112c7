"""What a run does about its device, as far as a CPU can tell. `test_gpu.py` has the rest."""

import sys

import psutil
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.trainer.connectors import accelerator_connector

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.precision import float32_products
from airfl_lightning.learning import NodeShardingStrategy, Recipe, strategy
from airfl_lightning.options import resolve
from airfl_lightning.options.settings import TrainerSettings
from airfl_lightning.run import device, memory, train
from airfl_lightning.run.experiment import assemble
from airfl_lightning.run.ranks import Layout
from airfl_lightning.run.trainer import make_trainer

GPU = Layout(gpus=(0,))


def torch_flags():
    return {
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "benchmark": torch.backends.cudnn.benchmark,
        "tf32": (torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32),
    }


class Watch(Callback):
    def on_train_epoch_end(self, *_):
        self.flags = torch_flags()
        if sys.platform == "linux":
            paths = [region.path for region in psutil.Process().memory_maps()]
            self.mapped = [path for path in paths if "checkpoints/round-" in path]


@pytest.fixture
def small(tiny_npz, tmp_path):
    return {"data.dataset": tiny_npz, "data.num_nodes": 3, "rounds": 1, "out": tmp_path / "a"}


@pytest.mark.parametrize(
    ("options", "deterministic", "benchmark", "tf32"),
    [
        ({}, True, False, False),
        ({"tf32": True}, True, False, True),
        ({"benchmark": True}, False, True, False),
        ({"deterministic": False}, False, False, False),
    ],
)
def test_a_gpus_kernels_follow_the_options(options, deterministic, benchmark, tf32, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":16:8")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", not benchmark)
    settings, before = TrainerSettings("gpu", **options), torch_flags()
    with device.kernels(settings, GPU):
        wanted = {"deterministic": deterministic, "benchmark": benchmark, "tf32": (tf32, tf32)}
        assert torch_flags() == wanted
    assert torch_flags() == before
    assert ("to rounding" in device.kernel_notice(settings, GPU)) != deterministic


def test_a_run_neither_inherits_torchs_flags_nor_leaves_its_own(small):
    with float32_products(tf32=True):
        before = torch_flags()
        (watch,) = train(small, deterministic=True, callbacks=[Watch()], quiet=True).callbacks
        assert torch_flags() == before
    assert watch.flags == {"deterministic": True, "benchmark": False, "tf32": (False, False)}


@pytest.mark.parametrize("options", [{}, {"accelerator": "gpu", "precision": "64-true"}])
def test_tf32_is_refused_where_it_does_nothing(options):
    with pytest.raises(InputError, match="tf32 would have no effect"):
        TrainerSettings(tf32=True, **options)


@pytest.mark.parametrize(("was", "now"), [("A100", "cpu"), ("cpu", "A100"), ("A100", "H100")])
def test_resuming_on_another_device(was, now, small, monkeypatch, capsys):
    def pretend(name):
        for module in ("keeper", "resuming", "summary", "training"):
            monkeypatch.setattr(f"airfl_lightning.run.{module}.device_name", lambda _: name)

    pretend(was)
    folder = train(small, quiet=True).folder
    (folder / "summary.json").unlink()  # As after SIGKILL.
    pretend(now)
    if "cpu" in (was, now):
        with pytest.raises(InputError, match=f"ran on {was}, but .* now gives {now}"):
            train(small, resume=True, rounds=2)
    else:
        train(small, resume=True, rounds=2)
        assert "saved on A100, and H100 may draw other noise" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
def test_a_resumed_checkpoint_does_not_stay_mapped(small):
    stateful = {"codec": "TopK", "model.optimizer": "adam", "resync_every": 2}
    train(small, stateful, callbacks=[Watch], quiet=True)
    (watch,) = train(small, resume=True, rounds=2, callbacks=[Watch], quiet=True).callbacks
    assert [path for path in watch.mapped if str(small["out"]) in path] == []


@pytest.mark.parametrize(
    ("gpu", "host", "place"), [(9, 4, None), (7, 9, "on the GPU\\."), (9, 3, "on the GPU's host")]
)
def test_a_gpu_run_needs_memory_in_both_places(gpu, host, place, small, monkeypatch):
    monkeypatch.setattr(memory, "gpu_headroom", lambda _: gpu * 10**9)
    monkeypatch.setattr(memory, "shared_memory", lambda: host * 10**9)
    monkeypatch.setattr(memory, "ulimit_headroom", list)
    experiment = assemble(resolve(small, {"data.num_nodes": 100}))
    sizes = memory.RunSize(experiment.options, experiment.data.describe(), Recipe(), GPU, False)
    network = torch.nn.Linear(
        3000, 3000, device="meta"
    )  # 3.6 GB of replicas, as much of gradients.
    if place:
        with pytest.raises(InputError, match=f"{place}.* 100 replicas"):
            sizes.check(network)
    else:
        sizes.check(network)


def test_ranks_in_a_notebook(monkeypatch):
    for module in (accelerator_connector, strategy):
        monkeypatch.setattr(module, "_IS_INTERACTIVE", True)
    assert make_trainer(TrainerSettings(devices=2), Layout(0, 2), 1, [], []).world_size == 2
    with pytest.raises(InputError, match="Run it as a script"):
        Trainer(accelerator="cpu", devices=2, strategy=NodeShardingStrategy())
