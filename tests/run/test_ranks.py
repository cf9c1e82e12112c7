"""Real processes, with Gloo on the loopback interface."""

import os
import socket
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
import torch

from airfl_lightning.options import to_yaml
from airfl_lightning.run import load_replica, train

pytestmark = pytest.mark.slow
DOUBLE = {"trainer.precision": "64-true"}
COMMAND = ["-m", "airfl_lightning", "train", "--config", "run.yaml", "--out", "a"]


def assert_same_run(first, second):
    tables = [pd.read_csv(folder / "metrics.csv") for folder in (first, second)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6, atol=1e-7)
    for node in range(5):
        torch.testing.assert_close(
            *(load_replica(f, node, trust_code=True).state_dict() for f in (first, second))
        )


def test_ranks_match_one_process_and_resume_on_another_number(stateful, tmp_path):
    single = train(stateful, DOUBLE, {"out": tmp_path / "single"}).folder
    sharded = train(stateful, DOUBLE, {"out": tmp_path / "a", "rounds": 3, "trainer.devices": 3})
    files = sorted(sharded.folder.glob("checkpoints/*"), key=lambda file: file.suffix)
    held = [len(torch.load(file)["tensors"]["weight/1.weight"]) for file in files]
    assert held == [1, 2, 2]
    for rounds, devices in ((6, 2), (9, 1)):
        train({"out": sharded.folder, "resume": True, "rounds": rounds, "trainer.devices": devices})
    assert_same_run(single, sharded.folder)


@pytest.mark.parametrize("aggregator", [{"aggregator": "Digital"}, {"aggregator.pack": True}])
def test_ranks_exchange_no_gradient_matrix(aggregator, tiny_npz, tmp_path, monkeypatch):
    options = {"data.dataset": tiny_npz, "data.num_nodes": 41, "rounds": 2} | DOUBLE | aggregator
    sizes, all_reduce = [], torch.distributed.all_reduce
    monkeypatch.setattr(
        torch.distributed,
        "all_reduce",
        lambda t, **k: (sizes.append(t.numel()), all_reduce(t, **k)),
    )
    sharded = train(options, {"out": tmp_path / "a", "trainer.devices": 2}).folder
    assert_same_run(train(options, {"out": tmp_path / "single"}).folder, sharded)
    assert 0 < sum(sizes) / 2 < (2 * 4 + 4) * 192 + 14 * 41  # (2N + 4) d + O(K), not K d.


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.parametrize("launcher", ["torchrun", "machines"])
def test_other_launchers(launcher, stateful, tmp_path):
    (tmp_path / "run.yaml").write_text(to_yaml(stateful | DOUBLE))
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    env["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    if launcher == "torchrun":
        address = ["--master-addr", "127.0.0.1", "--master-port", env["MASTER_PORT"]]
        commands = [["-m", "torch.distributed.run", "--nproc-per-node", "2", *address, *COMMAND]]
    else:
        commands = [[*COMMAND, "--trainer.num_nodes", "2"]] * 2
    processes = [
        subprocess.Popen([sys.executable, *command], cwd=tmp_path, env=env | {"NODE_RANK": str(i)})
        for i, command in enumerate(commands)
    ]
    assert not any(process.wait(300) for process in processes)
    assert len(list(tmp_path.glob("a/checkpoints/*"))) == 2
    assert_same_run(train(stateful, DOUBLE, {"out": tmp_path / "single"}).folder, tmp_path / "a")


@pytest.mark.parametrize("victim", ["follower", "leader", "terminate"])
def test_no_rank_outlives_the_others(victim, stateful, tmp_path):
    (tmp_path / "run.yaml").write_text(to_yaml(stateful | {"rounds": 10**6, "trainer.devices": 2}))
    with subprocess.Popen(
        [sys.executable, *COMMAND], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as leader:
        try:
            table = tmp_path / "a/metrics.csv"
            while not (table.exists() and table.read_text().count("\n") > 3):
                assert leader.poll() is None
                time.sleep(0.01)
            (follower,) = psutil.Process(leader.pid).children()
            {"follower": follower.kill, "leader": leader.kill, "terminate": leader.terminate}[
                victim
            ]()
            error = leader.communicate(timeout=120)[1]
        finally:
            leader.kill()
    assert leader.returncode == {"follower": 1, "leader": -9, "terminate": 143}[victim]
    assert ("Rank 1 died" in error) == (victim == "follower")
    assert "Traceback" not in error
    assert bool(list(tmp_path.glob("a/checkpoints/*.part"))) == (victim == "terminate")
    _, alive = psutil.wait_procs([follower], timeout=5)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
