"""Sweeps that train, as real commands: on both backends, and through kills and signals."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import yaml

from airfl_lightning.run import train
from airfl_lightning.studies.checking import unswept_notices
from airfl_lightning.studies.report import report
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import read_study
from airfl_lightning.studies.trials import Checked

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals"),
]

# While a file `hold` exists, a worker waits in round 3 and leaves its process id.
PLUGINS = """
import os, pathlib, time
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.wireless import UniformForcing, Rician

class Held(Rician):
    def draw(self, num_nodes, num_antennas, seed, round):
        while round == 3 and os.path.exists("hold"):
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(0.02)
        return super().draw(num_nodes, num_antennas, seed, round)

class Broken(UniformForcing):
    def design(self, problem):
        raise SimulationError("No design today.")
"""
HEAD = """
import sys
from airfl_lightning.studies.ray_pool import connect
ray = connect(None, local_cpus=2)
print("address", ray.get_runtime_context().gcs_address, flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module")
def study(tiny_npz, tmp_path_factory):
    (plugins := tmp_path_factory.mktemp("plugins") / "plugins.py").write_text(PLUGINS)
    base = {"rounds": 30, "data.dataset": tiny_npz, "data.num_nodes": 4, "checkpoint_every": 2}
    return {
        "base": base | {"channel": f"{plugins}:Held"},
        "grid": {"radio.num_antennas": [1, 2]},
        "variants": {"air": {}, "exact": {"aggregator": "ErrorFree"}},
        "seeds": 2,
        "baseline": "exact",
    }


@pytest.fixture(scope="module")
def reference(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    result = run_study(Study.from_mapping(study), out, workers=1, quiet=True)
    assert (result.ran, result.failed) == (6, [])
    return out


@contextmanager
def launched(folder, study, *flags):
    (folder / "s.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    command = [sys.executable, "-m", "airfl_lightning", "sweep", "s.yaml", "--out", "out", *flags]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print((folder / "log").read_text())


def until(condition):
    deadline = time.monotonic() + 180
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def held_worker(folder, sweep, besides=None):
    def find():
        assert sweep.poll() is None
        return {int(file.stem) for file in folder.glob("*.pid")} - {besides}

    return until(find).pop()


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def stop_while_held(folder, sweep, number):
    sweep.send_signal(number)
    until(lambda: "Saving" in (folder / "log").read_text())
    time.sleep(0.5)
    (folder / "hold").unlink()
    assert sweep.wait(120) == 128 + number
    summary = json.loads((folder / "out/air,num_antennas=1/seed=0/summary.json").read_text())
    assert summary["status"] == "stopped"
    assert set(read_study(folder / "out").results["status"]) == {"stopped", "pending"}


def assert_same_tables(out, reference):
    for name in ("results.csv", "curves.csv"):
        assert (out / name).read_text() == (reference / name).read_text()


def test_a_trial_is_an_ordinary_run_and_equal_points_share_one(study, reference, tmp_path):
    tables = read_study(reference)
    results = tables.results.set_index(["variant", "radio.num_antennas", "seed"])
    assert (len(results), results["trial"].nunique(), len(tables.curves)) == (8, 6, 8 * 31)
    alone = train(study["base"], {"radio.num_antennas": 2, "seed": 1, "out": tmp_path}, quiet=True)
    row = results.loc["air", 2, 1]
    metrics = Path(row["trial"], "metrics.csv")
    assert (reference / metrics).read_text() == (tmp_path / "metrics.csv").read_text()
    assert row["accuracy"] == alone.summary["accuracy"]
    assert row["mse"] == alone.summary["median_mse"]
    loss = results["loss"]
    assert f"{(loss['air', 1] - loss['exact', 1]).mean():+.4f} [" in report(tables)


def test_local_sweep_survives_a_killed_worker_ctrl_c_and_its_own_death(study, reference, tmp_path):
    (tmp_path / "hold").touch()
    with launched(tmp_path, study, "--workers", "1") as sweep:
        os.kill(first := held_worker(tmp_path, sweep), signal.SIGKILL)
        held_worker(tmp_path, sweep, besides=first)
        stop_while_held(tmp_path, sweep, signal.SIGINT)
    for file in tmp_path.glob("*.pid"):
        file.unlink()
    (tmp_path / "hold").touch()
    with launched(tmp_path, study, "--workers", "1") as sweep:
        worker = psutil.Process(held_worker(tmp_path, sweep))
        until(lambda: ",finished," in (tmp_path / "out/results.csv").read_text())
        sweep.kill()
        until(lambda: has_ended(worker))
    assert len(read_study(tmp_path / "out").curves) == 31
    (tmp_path / "hold").unlink()
    with launched(tmp_path, study, "--workers", "2") as sweep:
        assert sweep.wait(180) == 0
    assert "6 trial(s), of which 1 finished earlier" in (tmp_path / "log").read_text()
    assert_same_tables(tmp_path / "out", reference)


def test_a_failed_trial_is_reported_and_auto_is_pinned(tmp_path):
    (tmp_path / "plugins.py").write_text(PLUGINS)
    study = {
        "base": {"rounds": 1, "data.download": False},
        "variants": {"bad": {"design": "plugins.py:Broken"}, "good": {}},
        "baseline": "bad",
    }
    with launched(tmp_path, study, "--workers", "1") as sweep:
        assert sweep.wait(180) == 1
    log, tables = (tmp_path / "log").read_text(), read_study(tmp_path / "out")
    assert "bad/seed=0: No design today." in log
    assert "results are on the embedded MNIST sample" in log
    assert list(tables.results["status"]) == ["failed", "finished"]
    assert list(tables.results["accuracy"].isna()) == [True, False]
    assert tables.study.base["data.dataset"] == "mnist-sample"


@pytest.mark.usefixtures("ray_home")
def test_ray_gives_the_same_tables_despite_a_killed_worker(study, reference, tmp_path):
    (tmp_path / "hold").touch()
    with launched(tmp_path, study, "--backend", "ray", "--workers", "1") as sweep:
        os.kill(first := held_worker(tmp_path, sweep), signal.SIGKILL)
        held_worker(tmp_path, sweep, besides=first)
        started = psutil.Process(sweep.pid).children(recursive=True)
        hosts = set()
        for process in started:
            with suppress(psutil.NoSuchProcess):
                hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
        assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        assert hosts
        stop_while_held(tmp_path, sweep, signal.SIGTERM)
    until(lambda: all(map(has_ended, started)))

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HEAD], **pipes) as head:
        address = next(line.split()[1] for line in head.stdout if line.startswith("address "))
        flags = "--backend", "ray", "--address", address
        with launched(tmp_path, study, *flags, "--cpus_per_trial", "3") as sweep:
            assert sweep.wait(180) == 2
        assert "No Ray node has room" in (tmp_path / "log").read_text()
        with launched(tmp_path, study, *flags) as sweep:
            assert sweep.wait(180) == 0
    assert_same_tables(tmp_path / "out", reference)


def test_a_variant_that_sets_a_swept_option_aside_is_pointed_out():
    variants = {"half": {"design": "CarryOver"}, "whole": {"aggregator": "Tracking"}}
    study = Study.from_mapping({"grid": {"design.max_debt": [1, 2]}, "variants": variants})
    options = {"half": {"design.max_debt": 1}, "whole": {"aggregator.max_debt": 10}}
    plan = [(point, [Checked(options[point.variant], {}, "")]) for point in study.points()]
    (notice,) = set(unswept_notices(study, plan))
    assert "whole does not take design.max_debt" in notice
