"""Whole runs on a GPU: a pretend one everywhere, and a real one under `make gpu`."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.precision import float32_products
from airfl_lightning.run import load_replica, train
from airfl_lightning.run.exporting import export
from airfl_lightning.wireless.noise import NoiseRows
from tests.gpu_scenarios import SCENARIOS

STAGES = {"codec": "TopK", "downlink": "analog"}
BROADBAND = {"radio.num_subcarriers": 4, "channel.correlation": 0.0}
LOCAL = {
    "local": "scaffold",
    "model.local_steps": 1,
    "model.local_epochs": 1,
    "data.random_crop": 1,
}


@pytest.fixture
def run(gpu, tiny_npz, tmp_path):
    def run(out, *layers, **options):
        base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 3, "out": tmp_path / out}
        return train(base, {"trainer.accelerator": "gpu"}, *layers, quiet=True, **options)

    return run


@pytest.fixture
def same_noise(monkeypatch):
    """A GPU gets the CPU's noise, so that whole runs can be compared number by number."""
    start, draw = NoiseRows.__init__, NoiseRows._draw

    def start_on_cpu(self, seed, stream, round, rows, device, *more, **named):
        start(self, seed, stream, round, rows, torch.device("cpu"), *more, **named)

    monkeypatch.setattr(NoiseRows, "__init__", start_on_cpu)
    monkeypatch.setattr(
        NoiseRows, "_draw", lambda self, fill, like: draw(self, fill, like.cpu()).to(like.device)
    )


def weights(result):
    return load_replica(result.folder, trust_code=True).state_dict()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_resumed_run_gives_the_cpus_numbers_on_the_same_noise(scenario, run, same_noise):
    # In single precision, rounding could move an entry to a quantiser's next level.
    options = SCENARIOS[scenario] | {"trainer.precision": "64-true"}
    here = run("cpu", options, rounds=2, accelerator="cpu")
    run("gpu", options, rounds=1)
    there = run("gpu", options, rounds=2, resume=True)
    assert there.summary["device"] == torch.cuda.get_device_name()
    pd.testing.assert_frame_equal(there.metrics, here.metrics, rtol=1e-6, atol=1e-14)
    torch.testing.assert_close(weights(there), weights(here))


@pytest.mark.parametrize("noise_dbw", [-50, -120])
@float32_products(tf32=True)
def test_the_measured_error_is_the_expected_one_although_tf32_is_on(noise_dbw, run):
    noise = {"server_noise_dbw": noise_dbw, "node_noise_dbw": noise_dbw}
    table = run("a", network="mlp", network__width=400, **noise).metrics[1:]
    np.testing.assert_allclose(table.mse_measured, table.mse, rtol=0.05)


@pytest.mark.parametrize(
    "more", [{"model.network": "cnn", "test_samples": 10}, STAGES, BROADBAND, LOCAL]
)
def test_a_resumed_run_equals_a_whole_one_bit_for_bit(more, run, stateful, contents):
    whole = run("whole", stateful, more, rounds=3)
    run("a", stateful, more, rounds=2)
    assert contents(run("a", stateful, more, rounds=3, resume=True).folder) == contents(
        whole.folder
    )


def test_mixed_precision_rounds_the_network_and_no_signal(run):
    options = {"aggregator": "Tracking", "model.network": "cnn", "data.batch_size": 8}
    full, mixed = run("a", options).metrics, run("b", options, precision="bf16-mixed").metrics
    np.testing.assert_allclose(mixed.loss, full.loss, rtol=0.02)
    np.testing.assert_allclose(mixed.mse, full.mse, rtol=0.2)


def test_a_run_replays_on_it_and_exports_its_model(run, tmp_path, capsys):
    result = run("a", aggregator="Tracking")
    assert main(["replay", str(result.folder), "--trust_code", "--out", str(tmp_path / "b")]) == 0
    assert airfl.load(tmp_path / "b").summary["device"] == torch.cuda.get_device_name()
    export(result.folder, tmp_path / "model", node=0)
    torch.testing.assert_close(load_file(tmp_path / "model/model.safetensors"), weights(result))


def test_a_studys_trials_are_the_runs_made_by_hand(gpu, run, tiny_npz, tmp_path, monkeypatch):
    if gpu == "pretend":  # Python imports this file as a worker starts.
        start = "from tests.pretend_gpu import PretendGpu\n(gpu := PretendGpu()).__enter__()"
        (tmp_path / "sitecustomize.py").write_text(start)
        monkeypatch.syspath_prepend(tmp_path)
    base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 3}
    study = {"base": base | {"trainer.accelerator": "gpu"}, "seeds": 2}
    study["variants"] = {name: {"aggregator": name} for name in ("AirComp", "Tracking")}
    assert not airfl.sweep(study, tmp_path / "study", workers=1, quiet=True).failed
    for name in study["variants"]:
        trial = airfl.load(tmp_path / "study" / name / "seed=1")
        assert trial.summary["device"] == torch.cuda.get_device_name()
        pd.testing.assert_frame_equal(trial.metrics, run(name, aggregator=name, seed=1).metrics)


@pytest.mark.parametrize("network", ["linear", "cnn"])
def test_without_noise_it_learns_what_a_loop_on_the_cpu_does(network, run):
    options = {"aggregator": "ErrorFree", "model.network": network, "data.batch_size": 8}
    results = run("a", options), run("b", options, accelerator="cpu", execution="loop")
    torch.testing.assert_close(
        *(load_replica(r.folder, 1, trust_code=True).state_dict() for r in results)
    )


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_match_one(stateful, tmp_path):
    options = stateful | STAGES | {"trainer.accelerator": "gpu", "trainer.precision": "64-true"}
    folders = [train(options, devices=n, out=tmp_path / str(n)).folder for n in (1, 2)]
    torch.testing.assert_close(
        *(load_replica(folder, 4, trust_code=True).state_dict() for folder in folders)
    )


def test_auto_does_not_move_a_run_to_another_kind_of_device(gpu, tiny_npz, tmp_path):
    options = {"data.dataset": tiny_npz, "trainer.accelerator": "auto", "out": tmp_path / "a"}
    train(options, rounds=1, quiet=True)
    hidden = patch.object(torch.cuda, "device_count", lambda: 0)
    with hidden, pytest.raises(InputError, match="now gives cpu"):
        train(options, rounds=2, resume=True)
