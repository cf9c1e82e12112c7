import gc
import os
import subprocess
import sys
import weakref

import pytest

from airfl_lightning.core.cgroups import cgroup_headroom, cpu_quotas
from airfl_lightning.core.cores import usable_cores
from airfl_lightning.learning import FederatedModel
from airfl_lightning.run import train

V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
V2 = ("memory.max", "memory.current", "inactive_file")


@pytest.mark.parametrize(
    ("membership", "mount", "names", "no_limit"),
    [
        ("0::/job/step", "", V2, "max"),
        ("5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/", "memory", V1, str(2**63 - 4096)),
    ],
)
def test_a_jobs_limit_is_found_on_a_parent_group(membership, mount, names, no_limit, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    limit, usage, cache = names
    for group, most in {"job": "1000", "job/step": no_limit, "other": "1"}.items():
        folder = tmp_path / "sys/fs/cgroup" / mount / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(most + "\n")
        (folder / usage).write_text("700\n")
        (folder / "memory.stat").write_text(f"anon 5\n{cache} 200\n")
    assert min(cgroup_headroom(tmp_path)) == 1000 - 700 + 200


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, [1.5]),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "25000 50000"}, [0.5]),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/docker/id",
            {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"},
            [3],
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_cores_follow_a_containers_quota(membership, files, quotas, tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    for name, text in files.items():
        (file := tmp_path / "sys/fs/cgroup" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text + "\n")
    assert cpu_quotas(tmp_path) == quotas
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("airfl_lightning.core.cores.cpu_quotas", lambda: cpu_quotas(tmp_path))
    assert usable_cores() == {1.5: 2, 0.5: 1, 3: 3, None: 64}[quotas[0] if quotas else None]


def test_subcarriers_count_in_the_memory_check(airfl, tiny, monkeypatch):
    monkeypatch.setattr("airfl_lightning.run.memory.shared_memory", lambda: 2**26)
    flags = (*tiny, "--rounds", 1, "--channel", "Multipath", "--radio.num_antennas", 64)
    assert airfl(*flags, "--radio.num_subcarriers", 8, "--solver", "eigen")[0] == 0
    # The relay's 64 x 64 complex matrices alone would take 2**27 bytes.
    status, _, error = airfl(*flags, "--radio.num_subcarriers", 2048)
    assert status == 2
    assert "The largest part is the channels" in error


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_run_too_large_for_ulimit_is_refused(tmp_path):
    code = (
        "import psutil, resource, sys, airfl_lightning.run.training\n"
        "from airfl_lightning.__main__ import main\n"
        "most = psutil.Process().memory_info().vms + 2**30\n"
        "resource.setrlimit(resource.RLIMIT_AS, (most, most))\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    flags = "train --data.dataset mnist-sample --model.network mlp --model.network.width 10000"
    done = subprocess.run(
        [sys.executable, "-c", code, *flags.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "available under ulimit" in done.stderr


@pytest.mark.parametrize("greed", ["torch.empty(2**60, dtype=torch.uint8)", "bytearray(2**60)"])
def test_running_out_of_memory_later_is_one_message(greed, airfl, tiny, tmp_path):
    (tmp_path / "greedy.py").write_text(
        "import torch\nfrom airfl_lightning.wireless import Design\n"
        f"class Greedy(Design):\n    def design(self, problem): {greed}\n"
    )
    status, _, error = airfl(*tiny, "--design", "greedy.py:Greedy", "--out", "a")
    assert (status, error.count("\n")) == (1, 1)
    assert error.startswith("error: Ran out of memory")
    assert "Ran out of memory" in (tmp_path / "a/summary.json").read_text()


def test_state_that_outgrows_the_memory_is_refused(airfl, tiny, tmp_path, monkeypatch):
    (tmp_path / "hoard.py").write_text(
        "import torch\nfrom airfl_lightning.aggregation import Codec\n"
        "class Hoard(Codec):\n"
        "    def encode(self, values, context):\n"
        "        context.node_state[str(context.round)] = torch.zeros(len(values), 2**18)\n"
        "        return values\n"
    )
    monkeypatch.setattr("airfl_lightning.run.memory.shared_memory", lambda: 8 * 2**20)
    flags = (*tiny, "--codec", "hoard.py:Hoard", "--out", "a", "--resume", "--checkpoint_every", 1)
    for _ in ("fresh", "resumed"):  # 5 MiB a round.
        status, _, error = airfl(*flags)
        assert status == 2
        assert "The largest part is the stages' state" in error
        assert (tmp_path / "a/metrics.csv").read_text().splitlines()[-1].startswith("2,")


@pytest.mark.slow
def test_a_large_run_is_freed_before_the_next(tiny_npz, tmp_path, monkeypatch, request):
    models, init = weakref.WeakSet(), FederatedModel.__init__
    monkeypatch.setattr(FederatedModel, "__init__", lambda m, *a: (init(m, *a), models.add(m))[0])
    monkeypatch.setattr("airfl_lightning.run.memory._WORTH_COLLECTING", 1000)
    request.addfinalizer(gc.enable)
    gc.disable()
    for out in "ab":
        train(dataset=tiny_npz, num_nodes=2, rounds=1, out=tmp_path / out, quiet=True)
    assert len(models) == 1
