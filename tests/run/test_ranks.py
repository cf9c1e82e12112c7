"""Real processes, with Gloo on the loopback interface."""

import os
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import torch

from airfl_lightning.options import to_yaml
from airfl_lightning.run import load_replica, ranks, train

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


@pytest.mark.parametrize("named", [None, "chosen"])
def test_machines_meet_on_the_network_between_them(named, monkeypatch):
    """The first machine knows its own name as 127.0.0.1, and the second knows it as ::1."""
    if all(e.address != "::1" for each in psutil.net_if_addrs().values() for e in each):
        pytest.skip("needs IPv6 on loopback")
    addresses = {"own": "127.0.0.1", "cable": "::1"}
    found = {name: [SimpleNamespace(address=address)] for name, address in addresses.items()}
    store, used = torch.distributed.HashStore(), []
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: found)
    monkeypatch.setattr(torch.distributed, "rendezvous", lambda *_: iter([(store, 0, 2)]))
    monkeypatch.setattr(
        torch.distributed,
        "init_process_group",
        lambda *_, **__: used.append(os.environ["GLOO_SOCKET_IFNAME"]),
    )
    for rank, master in ((1, "::1"), (0, "127.0.0.1")):
        monkeypatch.setenv("MASTER_ADDR", master)
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", named or "")
        ranks._join(ranks.Layout(rank, machines=2))
    assert used == [named or "cable"] * 2


@pytest.mark.parametrize("cause", ["has other contents on", "cannot see"])
def test_a_machine_with_other_files_is_refused(cause, tiny_npz, tmp_path):
    """Each machine finds its own files under /proc/self/cwd."""
    if sys.platform != "linux":
        pytest.skip("needs /proc")
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    arrays, processes = dict(np.load(tiny_npz)), []
    options = {"data.dataset": "/proc/self/cwd/data.npz", "data.num_nodes": 5, "rounds": 1}
    out = "a" if cause == "cannot see" else str(tmp_path / "a")
    for rank in "01":
        (home := tmp_path / rank).mkdir()
        np.savez(home / "data.npz", **arrays)
        (home / "run.yaml").write_text(to_yaml(options | {"trainer.num_nodes": 2}))
        arrays["x_train"][7] += cause != "cannot see"
        command = [sys.executable, *COMMAND[:-1], out]
        pipe = {"stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, cwd=home, env=env | {"NODE_RANK": rank}, **pipe))
    for process in processes:
        assert cause in process.communicate(timeout=300)[1]
        assert process.returncode == 2
    assert not list(tmp_path.rglob("config.yaml"))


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
