import errno
import os
import resource
import signal
from collections import namedtuple

import pytest
import torch
from pytorch_lightning import Callback
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import airfl_lightning as airfl
from airfl_lightning.core import files
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.run import Interrupted, ranks
from airfl_lightning.run.event_file import EventFile
from airfl_lightning.run.stopping import StopRequest

pytestmark = pytest.mark.slow


class Signalled(Callback):
    def __init__(self, number, round):
        self.number, self.round = int(number), round

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.round:
            signal.raise_signal(self.number)


@pytest.fixture
def small(tiny_npz, tmp_path):
    return {"dataset": tiny_npz, "num_nodes": 2, "out": tmp_path / "run", "quiet": True}


@pytest.mark.parametrize(("name", "round"), [("SIGTERM", 2), ("SIGUSR2", 1), ("SIGINT", 3)])
def test_train_saves_and_raises_so_that_a_loop_of_runs_ends(name, round, small):
    options = small | {"rounds": 3, "callbacks": [Signalled(signal.Signals[name], round)]}
    with pytest.raises(Interrupted, match=name) as stop:
        airfl.train(**options)
    assert not isinstance(stop.value, Exception)
    assert stop.value.result.summary["round"] == round
    assert (small["out"] / f"checkpoints/round-00000{round}.ckpt").exists()
    assert airfl.train(**options, resume=True).summary["status"] == "finished"


def test_a_signal_that_the_program_ignores_stops_nothing(request):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, before))
    with StopRequest(announce=False) as stop:
        signal.raise_signal(signal.SIGHUP)
    assert stop.signal == 0


def stored(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_finished_run_stays_whole_wherever_the_disk_fills(small, monkeypatch):
    airfl.train(**small, rounds=3, test_every=2)
    before, sync = stored(small["out"]), os.fsync
    for room in range(20):
        writes = iter(range(room))

        def filling(descriptor, writes=writes):
            if not os.path.isdir(descriptor) and next(writes, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            sync(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(files.os, "fsync", filling)
            with pytest.raises(SimulationError, match="No space left"):
                airfl.train(**small, rounds=5, resume=True)
        if (small["out"] / "checkpoints/round-000005.ckpt").exists():
            break
        assert stored(small["out"]) == before
    assert room > 5
    assert airfl.train(**small, resume=True).summary["round"] == 5


def test_a_finished_run_stays_whole_when_the_system_refuses_its_checkpoint(small):
    airfl.train(**small, rounds=1, network="mlp")
    before, limits = stored(small["out"]), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))
    try:
        with pytest.raises(SimulationError, match=r"round-000002\.ckpt"):
            airfl.train(**small, rounds=2, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored(small["out"]) == before


def steps(reader, tag):
    return [event.step for event in reader.Reload().Tensors(tag)]


def test_an_open_tensorboard_follows_an_extended_run(small):
    airfl.train(**small, rounds=7, test_every=5)
    reader = EventAccumulator(str(small["out"]))
    assert steps(reader, "accuracy") == [0, 5, 7]
    airfl.train(**small, rounds=12, resume=True)
    assert steps(reader, "mse") == list(range(1, 13))
    assert steps(reader, "accuracy") == [0, 5, 7, 10, 12]
    assert steps(EventAccumulator(str(small["out"])), "accuracy") == [0, 5, 10, 12]


@pytest.mark.parametrize("tail", [b"", b"torn", bytes(40)])
def test_erased_events_of_any_length_keep_their_place(tail, tmp_path):
    events = EventFile(file := tmp_path / "events.out.tfevents.0")
    events.begin({})
    events.add(0, {"mse": 1}, {})
    kept = events.sync()
    for round in (1, 2, 3):
        events.add(round, {"mse": 1, "x" * round: 2}, {})
    events.close()
    reader = EventAccumulator(str(tmp_path)).Reload()
    file.write_bytes(file.read_bytes() + tail)
    events = EventFile(file, kept)
    events.add(4, {"mse": 1}, {})
    events.close()
    assert steps(reader, "mse") == [0, 1, 2, 3, 4]
    assert steps(EventAccumulator(str(tmp_path)), "mse") == [0, 4]


def test_the_loopback_interface_is_found_under_windows_name(monkeypatch):
    entry = namedtuple("entry", "address")
    found = {"Ethernet": [entry("192.0.2.7")], "Loopback Pseudo-Interface 1": [entry("127.0.0.1")]}
    monkeypatch.setattr(ranks.psutil, "net_if_addrs", lambda: found)
    assert ranks._interface_towards("127.0.0.1") == "Loopback Pseudo-Interface 1"


def test_a_worker_saves_even_where_terminating_kills(tiny_npz, tmp_path, monkeypatch):
    (tmp_path / "stop.py").write_text(
        "import os, signal, time\nfrom pytorch_lightning import Callback\n"
        "class Stop(Callback):\n"
        "    def on_train_batch_start(self, trainer, *_):\n"
        "        if trainer.global_step == 1:\n"
        f"            os.kill({os.getpid()}, signal.SIGUSR1)\n"
        "        time.sleep(0.05)\n"
    )
    monkeypatch.setattr("subprocess.Popen.terminate", lambda process: process.kill())
    options = {"dataset": tiny_npz, "num_nodes": 2, "callbacks": [f"{tmp_path}/stop.py:Stop"]}
    with pytest.raises(Interrupted, match="SIGUSR1"):
        airfl.sweep(out=tmp_path / "study", workers=1, rounds=2000, quiet=True, **options)
    (file,) = tmp_path.glob("study/*/*/checkpoints/*.ckpt")
    assert 2 <= torch.load(file)["round"] < 2000
