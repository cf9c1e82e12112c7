"""These tests write small files in CIFAR-10's formats; none reads the real data set."""

import hashlib
import io
import pickle
import socket
import struct
import tarfile

import numpy as np
import pytest
from torchvision.datasets import CIFAR10

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.data.cifar import ARCHIVE, BATCHES, UNVERIFIED

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 10, 3072), np.uint8)
LABELS = np.random.default_rng(1).integers(0, 10, (6, 10))


class Python2Pickler(pickle._Pickler):
    """Writes text and bytes as Python 2's str, like the official files."""

    def save_str(self, value):
        content = value.encode() if isinstance(value, str) else value
        self.write(pickle.BINSTRING + struct.pack("<i", len(content)) + content)

    dispatch = pickle._Pickler.dispatch | {str: save_str, bytes: save_str}


def batch_files(form="python 2"):
    files = {}
    for name, pixels, labels in zip(BATCHES, PIXELS, LABELS, strict=True):
        if form == "binary":
            rows = np.column_stack([labels.astype(np.uint8), pixels])
            files[f"cifar-10-batches-bin/{name}.bin"] = rows.tobytes()
            continue
        data = np.asfortranarray(pixels) if "columns" in form else pixels
        entries = {"batch_label": name, "labels": labels.tolist(), "data": data}
        kind = Python2Pickler if form == "python 2" else pickle.Pickler
        kind(stream := io.BytesIO(), protocol=int(form[-1])).dump(entries)
        files[f"cifar-10-batches-py/{name}"] = stream.getvalue()
    return files


def archive(files):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def cifar(folder, files, **options):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return FederatedData("cifar10", str(folder), num_nodes=1, **options)


def make_official(monkeypatch, files):
    sums = [[name.split("/")[1], hashlib.md5(data).hexdigest()] for name, data in files.items()]
    monkeypatch.setattr(CIFAR10, "train_list", sums[:5])
    monkeypatch.setattr(CIFAR10, "test_list", sums[5:])


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "form", ["python 2", "binary", "protocol 2", "protocol 5", "columns 4", "columns 5"]
)
def test_every_form_gives_the_same_images(tmp_path, form, packed):
    files = {ARCHIVE: archive(batch_files(form))} if packed else batch_files(form)
    data = cifar(tmp_path, files, standardise=False)
    shards = data.shards(range(1))
    order = np.argsort(LABELS[:5].ravel(), kind="stable")
    assert np.allclose(shards.inputs * 255, PIXELS[:5].reshape(50, 3, 32, 32)[order])
    assert shards.targets.tolist() == sorted(LABELS[:5].ravel())
    assert np.allclose(shards.test_inputs * 255, PIXELS[5].reshape(10, 3, 32, 32))
    assert UNVERIFIED in data.describe().notice


def test_agrees_with_torchvision(tmp_path, monkeypatch):
    make_official(monkeypatch, batch_files())
    monkeypatch.setattr(CIFAR10, "_load_meta", lambda _: None)
    data = cifar(tmp_path, batch_files(), standardise=False)
    theirs = FederatedData(
        "torchvision.datasets.CIFAR10", str(tmp_path), download=False, num_nodes=1
    ).describe()
    assert data.describe().fingerprint == theirs.fingerprint
    assert UNVERIFIED not in data.describe().notice


def test_download_is_verified(tmp_path, mirror, monkeypatch):
    mirror.files = {ARCHIVE: archive(batch_files())}
    with pytest.raises(InputError, match="`download` is false"):
        cifar(tmp_path, {}, download=False).describe()
    with pytest.raises(InputError, match="wrong checksum"):
        cifar(tmp_path, {}).describe()
    assert not (tmp_path / ARCHIVE).exists()
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(mirror.files[ARCHIVE]).hexdigest())
    assert cifar(tmp_path, {}).describe().input_shape == (3, 32, 32)


def test_a_download_outlasts_a_refusing_host_and_two_resets(tmp_path, mirror, monkeypatch):
    mirror.files, mirror.resets = {ARCHIVE: archive(batch_files())}, 2
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(mirror.files[ARCHIVE]).hexdigest())
    monkeypatch.setattr("airfl_lightning.data.cifar._SECOND_MIRROR", mirror.url)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(CIFAR10, "url", f"http://127.0.0.1:{deaf.getsockname()[1]}/{ARCHIVE}")
        monkeypatch.delenv("AIRFL_CIFAR10_MIRROR")
        assert cifar(tmp_path, {}).describe().input_shape == (3, 32, 32)
    assert mirror.requests == [ARCHIVE] * 3


@pytest.mark.parametrize("damage", ["cut", "one pixel", "one image less"])
def test_a_damaged_batch_is_named(tmp_path, monkeypatch, damage):
    make_official(monkeypatch, batch_files())
    files = batch_files("binary" if damage == "one image less" else "python 2")
    name, whole = list(files.items())[2]
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    files[name] = flipped if damage == "one pixel" else whole[:-3073]
    with pytest.raises(InputError, match="data_batch_3"):
        cifar(tmp_path, files).describe()


@pytest.mark.parametrize("missing_bytes", [4, 5000])
def test_a_truncated_archive_is_named(tmp_path, missing_bytes):
    with pytest.raises(InputError, match=f"{ARCHIVE} is truncated"):
        cifar(tmp_path, {ARCHIVE: archive(batch_files())[:-missing_bytes]}).describe()


def test_a_pickle_cannot_call_anything(tmp_path, capsys):
    class Prints:
        def __reduce__(self):
            return print, ("it ran",)

    files = batch_files() | {"cifar-10-batches-py/test_batch": pickle.dumps(Prints())}
    with pytest.raises(InputError, match=r"test_batch.*builtins\.print"):
        cifar(tmp_path, files).describe()
    assert "it ran" not in capsys.readouterr().out
