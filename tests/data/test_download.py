import multiprocessing
import socket

import pytest
from torchvision.datasets import MNIST

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData, download
from airfl_lightning.data.mnist import FILES


def saved(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.suffix != ".lock")
    return {file.name: file.read_bytes() for file in files}


def test_each_data_set_downloads_once_into_its_own_folder(mnist, fashion, mirror, tmp_path):
    for name, files, place in [
        ("auto", mnist, "MNIST"),
        ("fashion-mnist", fashion, "FashionMNIST"),
    ]:
        mirror.files, mirror.requests = files.packed, []
        for _ in range(2):
            assert FederatedData(name, str(tmp_path)).describe().num_test == 20
        assert mirror.requests == list(files.packed)
        assert saved(tmp_path / place / "raw") == files.packed


@pytest.mark.parametrize("fault", ["403", "wrong checksum", "timed out"])
def test_a_failed_download_saves_nothing(mnist, fashion, mirror, tmp_path, monkeypatch, fault):
    if fault == "timed out":
        monkeypatch.setattr(download, "TIMEOUT_S", 0.2)
    mirror.files = {"403": {}, "wrong checksum": fashion.packed}.get(fault, mnist.packed)
    stall = f"{FILES[0]}.gz" if fault == "timed out" else None
    mirror.stall_once_on = stall
    summary = FederatedData("auto", str(tmp_path)).describe()
    assert summary.is_sample
    assert fault in summary.notice
    assert saved(tmp_path) == {}


@pytest.mark.slow
def test_a_silent_mirror_gives_way_to_the_next(mnist, mirror, tmp_path, monkeypatch, caplog):
    mirror.files = mnist.packed
    monkeypatch.setattr(download, "TIMEOUT_S", 1)
    caplog.set_level("INFO", download.log.name)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        urls = [f"http://127.0.0.1:{silent.getsockname()[1]}/", mirror.url]
        monkeypatch.setattr(MNIST, "mirrors", urls)
        monkeypatch.delenv("AIRFL_MNIST_MIRROR")
        assert FederatedData("mnist", str(tmp_path)).describe().num_test == 20
    assert [mirror.url in line for line in caplog.messages] == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("_MAX_BYTES", 2000, "too large"), ("SLOWEST_BYTES_PER_S", -1, "too slow")],
)
def test_an_endless_download_is_given_up(mnist, mirror, tmp_path, monkeypatch, limit, value, cause):
    mirror.files = mnist.packed
    monkeypatch.setattr(download, limit, value)
    with pytest.raises(InputError, match=cause):
        FederatedData("mnist", str(tmp_path)).describe()
    assert saved(tmp_path) == {}


def test_a_folder_that_cannot_be_made_is_a_reason_to_fall_back(tmp_path):
    (tmp_path / "MNIST").touch()
    assert "cannot be written" in FederatedData("auto", str(tmp_path)).describe().notice


def test_a_mirror_must_be_a_web_address(monkeypatch):
    monkeypatch.setenv("AIRFL_MNIST_MIRROR", "my/folder")
    with pytest.raises(InputError, match="AIRFL_MNIST_MIRROR"):
        FederatedData().describe()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_four_first_runs_with_one_killed_leave_good_data(mnist, mirror, tmp_path, monkeypatch):
    context = multiprocessing.get_context("fork")
    started = context.Semaphore(0)
    monkeypatch.setattr(download, "TIMEOUT_S", 60)
    mirror.files, mirror.stall_once_on = mnist.packed, f"{FILES[2]}.gz"

    def first_run():
        started.release()
        assert FederatedData("auto", str(tmp_path)).describe().dataset == "mnist"

    victim, *others = runs = [context.Process(target=first_run) for _ in range(4)]
    try:
        victim.start()
        assert mirror.stalled.wait(60)
        # What a kill during the write, rather than the transfer, leaves behind.
        (tmp_path / f"MNIST/raw/{FILES[2]}.gz.partial").write_bytes(b"half")
        for run in others:
            run.start()
        assert all(started.acquire(timeout=60) for _ in runs)
        others[0].join(0.3)
        assert len(mirror.requests) == 3, "the others must wait for the lock"
        victim.kill()
        for run in runs:
            run.join(60)
    finally:
        for run in runs:
            if run.is_alive():
                run.kill()
    assert [run.exitcode for run in others] == [0, 0, 0]
    assert saved(tmp_path) == mnist.packed
    assert mirror.requests == [f"{FILES[index]}.gz" for index in (0, 1, 2, 2, 3)]
