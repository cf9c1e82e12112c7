import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from airfl_lightning.data import FederatedData
from airfl_lightning.learning.reporting import scalar_tag
from airfl_lightning.options import read_config, resolve
from airfl_lightning.run import load_replica

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_first_command_works_offline_quietly_and_under_slurm(tmp_path):
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("a stray file")
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "j"}
    code = (
        "import runpy, sys\n"
        f"try: runpy.run_path({str(ROOT / 'train.py')!r}, run_name='__main__')\n"
        "finally: assert 'cvxpy' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | slurm | {"PL_GLOBAL_SEED": "5"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    (folder,) = (tmp_path / "runs").iterdir()
    assert done.stdout.count("sample of MNIST") + done.stdout.count("MNIST sample") >= 2
    assert f"--logdir runs/{folder.name}" in done.stdout
    assert read_config(folder / "config.yaml")["data.dataset"] == "mnist-sample"
    table = pd.read_csv(folder / "metrics.csv")
    assert table["round"].tolist() == list(range(51))
    assert table.accuracy.iloc[0] < 0.25 < 0.7 < table.accuracy.iloc[-1]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["median_mse"] == pytest.approx(table.mse.median())
    assert (summary["status"], summary["is_sample"]) == ("finished", True)


def test_seed_and_saved_config_replay_a_run(airfl, tiny, tmp_path):
    airfl(*tiny, "--out", "a", "--seed", 3)
    airfl(*tiny, "--out", "b", "--seed", 3)
    airfl("--config", "a/config.yaml", "--out", "c")
    airfl(*tiny, "--out", "d")
    a, b, c, d = ((tmp_path / name / "metrics.csv").read_bytes() for name in "abcd")
    assert a == b == c != d


@pytest.mark.parametrize("design", ["UniformForcing", "TruncatedInversion"])
def test_exported_channels_replay_a_run(design, airfl, tiny, tmp_path):
    common = (*tiny, "--design", design, "--radio.csi_error", 0.1, "--radio.num_antennas", 1)
    airfl(*common, "--out", "a", "--export_channels", "--channel.correlation", 0.5)
    airfl(*common, "--out", "b", "--channel", "FromFile", "--channel.path", "a/channels.npz")
    assert (tmp_path / "a/metrics.csv").read_bytes() == (tmp_path / "b/metrics.csv").read_bytes()


def test_tensorboard_shows_what_the_table_holds(airfl, tiny, tmp_path):
    folder = tmp_path / "a $HOME::b [1] 'é'"
    assert airfl(*tiny, "--out", folder, "--rounds", 5, "--test_every", 2)[0] == 0
    table = pd.read_csv(folder / "metrics.csv", index_col="round")
    assert table.accuracy.dropna().index.tolist() == [0, 2, 4, 5]
    (tmp_path / "plain").symlink_to(folder)
    events = EventAccumulator(str(tmp_path / "plain"), {"histograms": 0}).Reload()
    for name, column in table.items():
        points = events.Scalars(scalar_tag(name))
        assert [point.step for point in points] == column.dropna().index.tolist()
        np.testing.assert_allclose([point.value for point in points], column.dropna(), rtol=1e-6)
    nodes = events.Histograms("nodes/mse")[-1].histogram_value
    assert (sum(nodes.bucket), nodes.max) == (5, pytest.approx(table.mse_max[5]))
    assert events.PluginTagToContent("hparams")
    assert events.PluginTagToContent("custom_scalars")


def test_a_loaded_replica_scores_what_was_logged(airfl, tiny, tiny_npz, tmp_path):
    airfl(*tiny, "--out", "a", "--model.network", f"{ROOT}/examples/my_network.py:SmallNet")
    shards = FederatedData(tiny_npz, num_nodes=1).shards(range(1))
    with torch.no_grad():
        outputs = [load_replica("a", k, trust_code=True)(shards.test_inputs) for k in range(5)]
    losses = [torch.nn.functional.cross_entropy(o, shards.test_targets) for o in outputs]
    assert len({float(loss) for loss in losses}) == 5
    assert pd.read_csv(tmp_path / "a/metrics.csv").loss.iloc[-1] == pytest.approx(np.mean(losses))


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [1, 7, 1000])
def test_any_number_of_nodes(nodes, airfl, tmp_path):
    flags = ("--data.dataset", "mnist-sample", "--rounds", 1, "--model.network.zero_init")
    assert (
        airfl(*flags, "--aggregator", "ErrorFree", "--data.num_nodes", nodes, "--out", "a")[0] == 0
    )
    # With the shards weighted by their size, the first step is the same for any K.
    shards = FederatedData("mnist-sample", num_nodes=1).shards(range(1))
    residuals = torch.nn.functional.one_hot(shards.targets) - 0.1
    step = 0.01 * residuals.T @ shards.inputs.flatten(1) / 6000
    torch.testing.assert_close(load_replica("a", nodes - 1)[1].weight, step, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--radio.num_antennas 0", "--radio.num_antennas"),
        ("--radio.num_antennas 2.5", "--radio.num_antennas"),
        ("--radio.num_antennas 10000000", "--radio.num_antennas: 10,000,000 is past the limit"),
        ("--solver.starts 1e9", "--solver.starts: 1,000,000,000 is past the limit"),
        ("--rounds 1e9 --export_channels", "past the limit"),
        ("--trainer.devices 1e9", "--trainer.devices: 1,000,000,000 is past the limit"),
        ("--accept_edits", "--resume"),
        (f"--out {'x' * 300}", "--out"),
        ("--data.num_nodes 104", "--data.num_nodes"),
        ("--radio.server_power_dbw nan", "--radio.server_power_dbw"),
        ("--radio.node_power_dbw [0,1]", "--radio.node_power_dbw"),
        ("--model.lr", "--model.lr"),
        ("--lr 1", "--model.lr"),
        ("--rouns 3", "--rounds"),
        ("stray", "stray"),
        ("--seed -1", "--seed"),
        ("--config missing.yaml", "missing.yaml"),
        ("--data.dataset mnist --data.download false", "train-images"),
        ("--design IdealDownlink", "--aggregator"),
        ("--model.lr 1e39", "--model.lr"),
        ("--trainer.callbacks StochasticWeightAveraging", "as if the K replicas"),
        ("--design nowhere.Mine", "nowhere"),
        ("--design pathlib.Path", "subclass"),
        ("--channel FromFile", "--channel.path"),
        (
            "--model.network mlp --model.network.width 1000000 --model.network.depth 9",
            "GB of memory",
        ),
        ("--model.optimizer adam --model.momentum 0.9", "--model.momentum"),
        ("--trainer.max_time 99999999999999:00:00:00", "DD:HH:MM:SS"),
        ("--model.schedule cosine", "--model.schedule_rounds"),
        ("--aggregator ErrorFree --resync_every 2", "--resync_every"),
        ("--aggregator ErrorFree --export_channels", "--export_channels"),
        ("--trainer.gradient_clip_val 1", "--model.clip_norm"),
        ("--trainer.accumulate_grad_batches 4", "accumulate_grad_batches"),
        ("--trainer.precision 16-mixed", "--trainer.precision"),
        ("--trainer.strategy ddp", "--trainer.strategy"),
        ("--trainer.max_epochs 3", "--rounds"),
        ("--trainer.accelerator mps", "MPS"),
        ("--trainer.devices 6", "--trainer.devices"),
        ("--trainer.num_nodes 5", "--data.num_nodes"),
        ("--trainer.callbacks ModelCheckpoint", "--checkpoint_every"),
        ("--trainer.max_time soon", "max_time"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(flags, named, airfl, tiny, tmp_path):
    status, _, error = airfl(*tiny, *flags.split())
    assert status == 2
    assert named in error
    assert error.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_another_run_is_never_overwritten(airfl, tiny, tmp_path):
    airfl(*tiny, "--out", "a")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    status, _, error = airfl(*tiny, "--out", "a", "--seed", 1)
    assert status == 2
    assert "--out a already holds a run" in error
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


def test_divergence_stops_the_run_and_is_recorded(airfl, tiny, tmp_path):
    flags = ("--model.network", "mlp", "--model.lr", "1e30", "--test_every", 50)
    status, _, error = airfl(*tiny, *flags, "--out", "a")
    assert status == 1
    assert "In round 2, the gradient of node 0" in error
    assert json.loads((tmp_path / "a/summary.json").read_text())["status"] == "failed"


def test_rounds_in_which_nobody_sends_are_pointed_out(airfl, tiny):
    _, printed, _ = airfl(*tiny, "--design", "DeviceSelection", "--design.target_mse", 1e-12)
    assert "No node transmitted in 3 of 3 rounds" in printed
    assert "No node" not in airfl(*tiny)[1]


def test_help_and_print_config(airfl, tmp_path):
    status, text, _ = airfl("--channel", "FromFile", "--help")
    assert status == 0
    assert "--channel.axes" in text
    assert "Antennas at the server" in text
    (tmp_path / "printed.yaml").write_text(airfl("--print_config", "--model.lr", 0.5)[1])
    assert read_config(tmp_path / "printed.yaml")["model.lr"] == 0.5


def test_help_starts_with_a_dozen_options_and_then_lists_all(airfl):
    common, everything = airfl("--model.network", "mlp", "--help")[1].split("All options:")
    first = dict(re.findall(r"^  --(\S+) (.*)\n {6}\S", common, flags=re.M))
    assert len(first) == 12
    assert {"rounds": "50", "model.lr": "0.01", "model.network": "mlp"}.items() <= first.items()
    assert len(common.splitlines()) <= 40
    listed = re.findall(r"^  --(\S+)", everything, flags=re.M)
    assert len(listed) == len(set(listed))
    assert {*first, *resolve({"model.network": "mlp"})} <= set(listed)


def test_added_callbacks_see_the_metrics_and_keep_the_channel(airfl, tiny, tmp_path):
    stopper = "[{class_path: EarlyStopping, init_args: {monitor: total_channel_uses, patience: 1}}]"
    status, text, _ = airfl(*tiny, "--out", "a", "--trainer.callbacks", stopper)
    assert status == 0
    assert "Finished at round 2 of 3" in text
    assert pd.read_csv(tmp_path / "a/metrics.csv").mse[2] > 0


def test_a_resynchronisation_that_never_comes_is_pointed_out(airfl, tiny):
    assert "--resync_every 4 has no effect" in airfl(*tiny, "--resync_every", 4)[1]
    assert "no effect" not in airfl(*tiny, "--resync_every", 3)[1]


def test_a_link_drowned_in_noise_is_pointed_out(airfl, tiny):
    assert "SNR" not in airfl(*tiny)[1]
    shown = airfl(*tiny, "--radio.server_noise_dbw", -10)[1]
    assert "uplink SNR was -" in shown
    assert "downlink SNR" not in shown
