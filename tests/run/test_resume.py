import errno
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.learning import FederatedModel
from airfl_lightning.options import to_yaml
from airfl_lightning.run import load_replica, train
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.metrics_table import parse_metrics

pytestmark = pytest.mark.slow


class Crash(BaseException):
    pass


@pytest.fixture
def whole(stateful, contents, tmp_path):
    return contents(train(stateful, {"out": tmp_path / "whole"}, quiet=True).folder)


def during_round(monkeypatch, round, action):
    step = FederatedModel.training_step

    def interrupted(self, *arguments):
        if self.global_step + 1 == round:
            monkeypatch.setattr(FederatedModel, "training_step", step)
            action()
        return step(self, *arguments)

    monkeypatch.setattr(FederatedModel, "training_step", interrupted)


def crash():
    raise Crash


def resume(folder, **options):
    return train({"out": folder, "resume": True, **options}).folder


@pytest.mark.parametrize("round", [1, 2, 4, 6, 9])
def test_a_crash_at_any_round_loses_nothing(
    round, stateful, whole, contents, tmp_path, monkeypatch
):
    during_round(monkeypatch, round, crash)
    with pytest.raises(Crash):
        train(stateful, {"out": tmp_path / "a", "checkpoint_every": 3})
    for log in tmp_path.glob("a/*e*s.*"):  # Both logs end in a torn write.
        with log.open("ab") as file:
            file.write(b"7,0.1")
    assert contents(resume(tmp_path / "a")) == whole


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_finishes_the_round_and_saves(
    number, stateful, whole, contents, airfl, tmp_path, monkeypatch
):
    (tmp_path / "run.yaml").write_text(to_yaml(stateful))
    before = signal.getsignal(number)
    during_round(monkeypatch, 5, lambda: os.kill(os.getpid(), number))
    status, text, _ = airfl("--config", "run.yaml")
    (folder,) = (tmp_path / "runs").iterdir()
    assert status == 128 + number
    assert f"train --out runs/{folder.name} --resume" in text
    assert [file.name for file in folder.glob("checkpoints/*")] == ["round-000005.ckpt"]
    assert signal.getsignal(number) == before
    assert airfl("--config", "run.yaml", "--resume")[0] == 0
    assert contents(folder) == whole


def start(stateful, tmp_path, *flags):
    """A real process, once it has finished a few rounds."""
    (tmp_path / "run.yaml").write_text(to_yaml(stateful))
    command = [sys.executable, "-m", "airfl_lightning", "train", "--config", "run.yaml", *flags]
    process = subprocess.Popen([*command, "--out", "a"], cwd=tmp_path, stderr=subprocess.PIPE)
    table = tmp_path / "a/metrics.csv"
    while not (table.exists() and table.read_text().count("\n") > 4):
        assert process.poll() is None
        time.sleep(0.005)
    return process


def test_sigkill_and_the_lock(stateful, contents, tmp_path):
    with start(stateful, tmp_path, "--rounds", "60", "--checkpoint_every", "1") as process:
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="in use by another process"):
            resume(tmp_path / "a")
        process.kill()
    uninterrupted = train(stateful, {"out": tmp_path / "b", "rounds": 60}).folder
    assert contents(resume(tmp_path / "a")) == contents(uninterrupted)


def test_a_second_ctrl_c_stops_at_once(stateful, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\nfrom airfl_lightning.wireless import UniformForcing\n"
        "class Slow(UniformForcing):\n"
        "    calls = 0\n"
        "    def design(self, problem):\n"
        "        self.calls += 1\n"
        "        if self.calls == 4:\n"
        "            open('stuck', 'w').close()\n"
        "            time.sleep(60)\n"
        "        return super().design(problem)\n"
    )
    with start(stateful, tmp_path, "--design", "slow.Slow") as process:
        while not (tmp_path / "stuck").exists():
            time.sleep(0.005)
        process.send_signal(signal.SIGINT)
        while b"again" not in process.stderr.readline():
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert not (tmp_path / "a/checkpoints").exists()


@pytest.mark.parametrize("optimizer", [{}, {"model.optimizer": "adam", "model.momentum": 0}])
def test_more_rounds_extend_a_finished_run(optimizer, stateful, contents, tmp_path):
    whole = contents(train(stateful, optimizer, {"out": tmp_path / "whole"}).folder)
    train(stateful, optimizer, {"out": tmp_path / "a", "rounds": 5})
    assert contents(resume(tmp_path / "a", rounds=9)) == whole
    (tmp_path / "a/summary.json").unlink()  # As if killed just after the last checkpoint.
    assert contents(resume(tmp_path / "a")) == whole
    assert json.loads((tmp_path / "a/summary.json").read_text())["status"] == "finished"


@pytest.mark.parametrize(
    "change",
    [{"model.lr": 0.5}, {"seed": 1}, {"rounds": 2}, {"solver": "eigen"}, {"aggregator": "Digital"}],
)
def test_other_changes_are_refused_by_name(change, stateful, tmp_path):
    train(stateful, {"out": tmp_path, "rounds": 3})
    before = (tmp_path / "config.yaml").read_bytes()
    with pytest.raises(InputError, match=f"--{next(iter(change))} was"):
        resume(tmp_path, **change)
    assert (tmp_path / "config.yaml").read_bytes() == before


def test_changed_data_is_refused(tiny_npz, tmp_path):
    arrays = dict(np.load(shutil.copy(tiny_npz, tmp_path / "data.npz")))
    train({"out": tmp_path / "a", "rounds": 1, "data.dataset": tmp_path / "data.npz"})
    np.savez(tmp_path / "data.npz", **arrays | {"y_train": arrays["y_train"][::-1]})
    with pytest.raises(InputError, match=r"contents of --data\.dataset"):
        resume(tmp_path / "a", rounds=2)


def test_changed_code_is_refused_but_a_new_comment_is_not(tiny_npz, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("from airfl_lightning.wireless import FadeAware\nclass Mine(FadeAware): x = 1")
    train({"out": tmp_path / "a", "rounds": 1, "data.dataset": tiny_npz, "design": f"{file}:Mine"})
    file.write_text(file.read_text() + "  # Why.")
    resume(tmp_path / "a", rounds=2)
    file.write_text(file.read_text().replace("x = 1", "x = 2"))
    with pytest.raises(InputError, match="contents of --design"):
        resume(tmp_path / "a", rounds=3)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("damage", ["truncated", "flipped", "pickle"])
def test_a_damaged_checkpoint_is_named_and_passed_over(
    damage, stateful, whole, contents, tmp_path, capsys
):
    train(stateful, {"out": tmp_path / "a", "rounds": 6, "checkpoint_every": 2})
    older, newest = sorted(tmp_path.glob("a/checkpoints/*"))
    assert (older.name, newest.name) == ("round-000004.ckpt", "round-000006.ckpt")
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes(data if damage == "flipped" else data[:-100])
    if damage == "pickle":
        torch.save(Payload(tmp_path / "executed"), newest)
    assert contents(resume(tmp_path / "a", rounds=9)) == whole
    text = capsys.readouterr().out
    assert f"{newest} is damaged" in text
    assert "Resuming after round 4" in text
    assert not (tmp_path / "executed").exists()


def test_a_newer_format_is_refused_not_overwritten(stateful, tmp_path):
    train(stateful, {"out": tmp_path, "rounds": 1})
    torch.save({"format_version": 3}, tmp_path / "checkpoints/round-000001.ckpt")
    with pytest.raises(InputError, match="format version 3"):
        resume(tmp_path, rounds=2)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
def test_a_failed_write_is_an_error_and_keeps_the_last_checkpoint(
    code, stateful, whole, contents, tmp_path, monkeypatch
):
    train(stateful, {"out": tmp_path / "a", "rounds": 3})

    def failing_save(content, stream, save=torch.save):
        if "log" not in content:
            return save(content, stream)
        stream.write(b"half")
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", failing_save)
        with pytest.raises(SimulationError, match=f"round-000009.ckpt: {os.strerror(code)}"):
            resume(tmp_path / "a", rounds=9)
    assert [file.name for file in tmp_path.glob("a/checkpoints/*")] == ["round-000003.ckpt"]
    assert contents(resume(tmp_path / "a", rounds=9)) == whole


def test_checkpoints_are_taken_by_elapsed_time(stateful, tmp_path):
    train(stateful, {"out": tmp_path, "checkpoint_minutes": 1e-9})
    assert sorted(file.stem for file in tmp_path.glob("checkpoints/*")) == [
        "round-000008",
        "round-000009",
    ]


def test_many_runs_in_one_process_hold_on_to_nothing(
    stateful, whole, contents, tmp_path, monkeypatch
):
    models, init = weakref.WeakSet(), FederatedModel.__init__
    monkeypatch.setattr(FederatedModel, "__init__", lambda m, *a: (init(m, *a), models.add(m))[0])
    for seed in (3, 2, 1, 0):
        folder = train(stateful, {"out": tmp_path / str(seed), "seed": seed}).folder
    gc.collect()
    assert not models
    assert contents(folder) == whole


def test_early_stopping_survives_a_resume_and_is_final(stateful, contents, tmp_path, monkeypatch):
    patience = {"monitor": "total_channel_uses", "patience": 4}
    stopper = [{"class_path": "EarlyStopping", "init_args": patience}]
    options = stateful | {"trainer.callbacks": stopper, "checkpoint_every": 1}
    alone = train(options, {"out": tmp_path / "alone"}, quiet=True)
    assert (alone.summary["status"], alone.summary["round"]) == ("finished", 5)
    assert alone.summary["accuracy"] is not None  # Although round 5 is off the test schedule.

    def crash():
        raise Crash

    with monkeypatch.context() as patch:
        during_round(patch, 4, crash)
        with pytest.raises(Crash):
            train(options, {"out": tmp_path / "run"}, quiet=True)
    for _ in range(2):
        assert contents(resume(tmp_path / "run")) == contents(alone.folder)


def test_a_run_folder_of_format_1_opens_whole(tmp_path, monkeypatch):
    fixture = Path(__file__).parent / "format-1"
    folder = RunFolder(Path(shutil.copytree(fixture, tmp_path / "run")))
    saved_rows = parse_metrics(folder.metrics.read_text())
    saved = torch.load(folder.checkpoints / "round-000002.ckpt", weights_only=True)
    assert torch.equal(
        load_replica(folder.path, 0)[1].weight, saved["tensors"]["weight/1.weight"][0]
    )
    assert load_replica(folder.path, 2)(torch.zeros(1, 1, 28, 28)).shape == (1, 10)

    resume(folder.path, rounds=4)
    assert parse_metrics(folder.metrics.read_text())[:3] == saved_rows
    fresh = train(RunFolder(fixture).saved_options(), {"out": tmp_path / "fresh", "rounds": 4})
    for node in range(3):  # To rounding, since another machine wrote the fixture.
        resumed, replayed = (
            load_replica(f, node).state_dict() for f in (folder.path, fresh.folder)
        )
        torch.testing.assert_close(resumed, replayed, rtol=1e-3, atol=1e-4)


def test_an_export_of_fewer_rounds_does_not_pass_for_the_whole(stateful, tmp_path, capsys):
    train(stateful, out=tmp_path, rounds=2, export_channels=True)
    resume(tmp_path, rounds=3)
    whole = (tmp_path / "channels.npz").read_bytes()
    resume(tmp_path, export_channels=False)
    assert len(np.load(tmp_path / "channels.npz")["uplink"]) == 3
    resume(tmp_path, rounds=4)
    assert not (tmp_path / "channels.npz").exists()
    assert (tmp_path / "channels-first-3-rounds.npz").read_bytes() == whole
    assert "channels-first-3-rounds.npz" in capsys.readouterr().out
    (tmp_path / "channels.npz").write_text("The user's own.")
    with pytest.raises(InputError, match="would overwrite"):
        resume(tmp_path, export_channels=True)


def test_an_edited_config_cannot_change_a_run_half_way(tiny_npz, tmp_path):
    train(dataset=tiny_npz, num_nodes=5, rounds=1, network="mlp", out=tmp_path)
    config = RunFolder(tmp_path).config
    saved = RunFolder(tmp_path).saved_options()
    edits = {"radio.num_antennas": 2, "model.lr": 0.5}
    config.write_text(to_yaml(saved | edits | {"rounds": 2}))
    with pytest.raises(InputError, match=r"lr was 0.01, .*num_antennas was 4, .* been edited"):
        resume(tmp_path)
    resume(tmp_path, **{name: saved[name] for name in edits})
    assert RunFolder(tmp_path).saved_options() == saved | {"rounds": 2}
    config.write_text(to_yaml(saved | {"model.network.width": 7}))
    with pytest.raises(InputError, match="width was"):
        load_replica(tmp_path)


def test_no_class_is_loaded_because_a_checkpoint_names_it(tiny_npz, tmp_path):
    train(dataset=tiny_npz, num_nodes=5, rounds=1, out=tmp_path)
    (tmp_path / "named.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    content = torch.load(file := tmp_path / "checkpoints/round-000001.ckpt")
    content["options"]["design"] = f"{tmp_path}/named.py:Design"
    torch.save(content, file)
    with pytest.raises(InputError, match="--design was"):
        resume(tmp_path, rounds=2, design="FadeAware")
    assert not (tmp_path / "imported").exists()
