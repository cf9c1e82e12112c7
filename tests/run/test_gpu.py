"""Whole runs on a GPU. The CPU runs them too, so that the tests themselves are tested."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import AGGREGATORS
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.precision import float32_products
from airfl_lightning.run import load_replica, train

STAGES = {"codec": "TopK", "downlink": "analog"}
BROADBAND = {"radio.num_subcarriers": 4, "channel.correlation": 0.0}
LOCAL = {
    "local": "scaffold",
    "model.local_steps": 1,
    "model.local_epochs": 1,
    "data.random_crop": 1,
}


@pytest.fixture(
    params=[pytest.param("cpu", marks=pytest.mark.slow), pytest.param("gpu", marks=pytest.mark.gpu)]
)
def accelerator(request):
    return request.param


@pytest.fixture
def run(accelerator, tiny_npz, tmp_path):
    def run(out, *layers, **options):
        base = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 3, "out": tmp_path / out}
        return train(base, {"trainer.accelerator": accelerator}, *layers, quiet=True, **options)

    return run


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
    whole = run("whole", stateful, more, rounds=5)
    run("a", stateful, more, rounds=2)
    assert contents(run("a", stateful, more, rounds=5, resume=True).folder) == contents(
        whole.folder
    )


@pytest.mark.parametrize("aggregator", AGGREGATORS)
def test_every_aggregator_runs_where_it_is_told(aggregator, accelerator, run):
    few = {"aggregator.groups": 3} if aggregator == "Robust" else {}
    summary = run("a", few, aggregator=aggregator, clip_norm=1.0).summary
    assert np.isfinite(summary["last_round"]["gradient_mse"])
    assert (summary["device"] == "cpu") == (accelerator == "cpu")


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


@pytest.mark.gpu
def test_auto_does_not_move_a_run_to_another_kind_of_device(tiny_npz, tmp_path, monkeypatch):
    options = {"data.dataset": tiny_npz, "trainer.accelerator": "auto", "out": tmp_path / "a"}
    train(options, rounds=1, quiet=True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(InputError, match="now gives cpu"):
        train(options, rounds=2, resume=True)
