"""Which GPU each trial gets. None is needed: a process reports what it saw when it started."""

import os
import subprocess
import sys
from contextlib import closing
from functools import partial

import pytest

from airfl_lightning.studies import backend, local_pool, ray_pool
from airfl_lightning.studies.study import Study

# Like CUDA, this module reads the variable once.
PROBE = """
import os, time
GPU = os.environ.get("CUDA_VISIBLE_DEVICES")

def look():
    return GPU, os.getpid()

def hold(folder):
    (folder / f"{GPU}.held").touch()
    time.sleep(600)

def die_on(gpu):
    if GPU == gpu:
        os._exit(1)
"""


@pytest.fixture
def probe(tmp_path, monkeypatch):
    (tmp_path / "gpu_probe.py").write_text(PROBE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    yield __import__("gpu_probe")
    del sys.modules["gpu_probe"]


def outcomes(pool, jobs):
    for key, job in enumerate(jobs):
        pool.submit(key, job)
    ended = {}
    while len(ended) < len(jobs):
        ended |= pool.wait(1)
    return [ended[key] for key in range(len(jobs))]


def open_pool(name, study, workers):
    where = backend.Backend(name, workers, None, None, 0)
    return closing(where.open(Study.from_mapping({"seeds": 9, **study}), "gpu_probe", print))


@pytest.mark.slow
def test_local_workers_share_out_the_gpus_also_after_one_dies(probe, monkeypatch):
    monkeypatch.setattr(backend, "visible_gpus", lambda: ["3", "5"])
    study = {"variants": {"a": {}, "b": {"trainer.accelerator": "auto"}}}
    with open_pool("local", study, 4) as pool:
        for _ in range(2):
            assert sorted(o.value[0] for o in outcomes(pool, [probe.look] * 4)) == list("3355")
            assert sum(o.lost for o in outcomes(pool, [partial(probe.die_on, "5")] * 4)) == 2
    with open_pool("local", {"grid": {"trainer.accelerator": ["cpu"]}}, 1) as pool:
        assert outcomes(pool, [probe.look])[0].value[0] is None


@pytest.mark.parametrize(
    ("allowed", "printed", "gpus"),
    [
        (None, "2\n", ["0", "1"]),
        ("4, GPU-ab,-1,6", "A warning\n2\n", ["4", "GPU-ab"]),
        ("", "0\n", []),
        (None, "", []),
    ],
)
def test_only_the_gpus_that_the_user_allows_are_shared_out(monkeypatch, allowed, printed, gpus):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if allowed is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", allowed)
    answer = subprocess.CompletedProcess([], 0, printed)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: answer)
    assert local_pool.visible_gpus() == gpus


@pytest.mark.slow
def test_a_reused_ray_worker_follows_its_assignment_and_restarts_only_for_it(probe, monkeypatch):
    seen = []
    for gpu in "001":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", gpu)
        seen.append(ray_pool._attempt_on_assigned_gpu(1, "gpu_probe", probe.look).value)
    ray_pool._end_child()
    gpus, processes = zip(*seen, strict=True)
    assert gpus == ("0", "0", "1")
    assert processes[0] == processes[1] != processes[2]
    with pytest.raises(ProcessLookupError):
        os.kill(processes[0], 0)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_home")
def test_ray_spreads_a_gpu_study_without_the_flag_and_can_stop_it(probe, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", '{"GPU": 2}')
    with open_pool("ray", {"base": {"trainer.accelerator": "gpu"}}, 2) as pool:
        pool.submit(9, partial(probe.hold, tmp_path))
        while not (held := {file.stem for file in tmp_path.glob("*.held")}):
            assert not pool.wait(0.1)
        others = {o.value[0] for o in outcomes(pool, [probe.look] * 3)}
        assert sorted([*held, *others]) == ["0", "1"]
        pool.interrupt()
        while not (ended := pool.wait(1)):
            pass
        assert [(key, outcome.lost) for key, outcome in ended] == [(9, True)]
