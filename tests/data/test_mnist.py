import gzip
import re
import sys

import numpy as np
import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.data.mnist import FILES
from airfl_lightning.data.sources import SAMPLE_FILE


def describe(dataset, folder):
    return FederatedData(dataset, str(folder), download=False).describe()


@pytest.mark.parametrize("place", [".", "MNIST/raw", "MNIST", "mnist", "raw"])
@pytest.mark.parametrize("form", ["raw", "gz", "dotted", "unpacked under the .gz name"])
def test_users_copies_are_read_and_left_alone(mnist, tmp_path, mirror, place, form):
    files = {
        "raw": mnist.raw,
        "gz": mnist.packed,
        "dotted": {name.replace("-idx", ".idx"): data for name, data in mnist.raw.items()},
        "unpacked under the .gz name": {f"{name}.gz": data for name, data in mnist.raw.items()},
    }[form]
    mnist.write(tmp_path / place, files)
    before = sorted(tmp_path.rglob("*"))
    data = FederatedData(dir=str(tmp_path))
    shards = data.shards(range(20))
    assert (data.describe().dataset, data.describe().is_sample) == ("mnist", False)
    order = np.argsort(mnist.arrays[1], kind="stable")
    expected = (mnist.arrays[0][order, None] / 255 - 0.1307) / 0.3081
    np.testing.assert_allclose(shards.inputs, expected, atol=1e-6)
    assert shards.targets.tolist() == sorted(mnist.arrays[1])
    assert shards.test_targets.tolist() == mnist.arrays[3].tolist()
    assert sorted(tmp_path.rglob("*")) == before
    assert mirror.requests == []


def test_agrees_with_torchvision(mnist, tmp_path):
    from torchvision import datasets, transforms

    mnist.write(tmp_path / "MNIST/raw", mnist.raw)
    plain = datasets.MNIST(tmp_path, train=False, transform=transforms.ToTensor(), download=False)
    shards = FederatedData("mnist", str(tmp_path), standardise=False).shards(range(1))
    assert torch.equal(shards.test_inputs, torch.stack([image for image, _ in plain]))


@pytest.mark.parametrize("dataset", ["auto", "mnist"])
@pytest.mark.parametrize("damage", ["cut", "cut gz", "empty", "one pixel", "cut and alone"])
def test_a_damaged_copy_is_named_and_kept(mnist, tmp_path, dataset, damage):
    whole = mnist.raw[FILES[0]]
    content = {
        "cut gz": gzip.compress(whole)[:-100],
        "empty": b"",
        "one pixel": whole[:-1] + bytes([whole[-1] ^ 1]),
    }.get(damage, whole[:-784])
    mnist.write(tmp_path, ({} if "alone" in damage else mnist.raw) | {FILES[0]: content})
    with pytest.raises(InputError, match=re.escape(f"{tmp_path / FILES[0]} is truncated")):
        FederatedData(dataset, str(tmp_path)).describe()
    assert (tmp_path / FILES[0]).read_bytes() == content


def test_mnist_and_fashion_are_never_taken_for_each_other(mnist, fashion, tmp_path):
    mnist.write(tmp_path / "digits")
    fashion.write(tmp_path / "clothes")
    mnist.write(tmp_path / "mixed", mnist.raw | {FILES[3]: fashion.raw[FILES[3]]})
    assert describe("fashion-mnist", tmp_path / "clothes").dataset == "fashion-mnist"
    for dataset, folder in [("auto", "clothes"), ("mnist", "clothes"), ("mnist", "mixed")]:
        with pytest.raises(InputError, match="belongs to Fashion-MNIST, not MNIST"):
            describe(dataset, tmp_path / folder)
    with pytest.raises(InputError, match="belongs to MNIST, not Fashion-MNIST"):
        describe("fashion-mnist", tmp_path / "digits")


def test_both_can_share_a_folder(mnist, fashion, tmp_path):
    mnist.write(tmp_path)
    fashion.write(tmp_path / "FashionMNIST/raw")
    for name, files in (("mnist", mnist), ("fashion-mnist", fashion)):
        shards = FederatedData(name, str(tmp_path)).shards(range(1))
        assert shards.test_targets.tolist() == files.arrays[3].tolist()


def test_only_auto_falls_back(tmp_path, mirror):
    summary = describe("auto", tmp_path)
    assert (summary.dataset, summary.is_sample) == ("mnist-sample", True)
    for words in ("not full MNIST", "6,000", str(tmp_path), "`download`", "`dir`"):
        assert words in summary.notice
    with pytest.raises(InputError) as refusal:
        describe("mnist", tmp_path)
    assert all(words in str(refusal.value) for words in (str(tmp_path), *FILES))
    assert mirror.requests == []
    assert list(tmp_path.iterdir()) == []


def test_the_folder_comes_from_the_option_the_variable_or_the_cache(mnist, tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda _: str(tmp_path / "cache"))
    for name in ("option", "default", "cache"):
        mnist.write(tmp_path / name)
    assert str(tmp_path / "option") in describe("mnist", tmp_path / "option").notice
    assert str(tmp_path / "default") in FederatedData().describe().notice
    monkeypatch.delenv("AIRFL_DATA_DIR")
    assert str(tmp_path / "cache") in FederatedData().describe().notice
    with pytest.raises(InputError, match=r"`dir` .* not a folder"):
        describe("auto", tmp_path / "option" / f"{FILES[0]}.gz")


def test_a_file_that_changes_is_read_again(mnist, tmp_path):
    mnist.write(tmp_path, mnist.raw)
    describe("mnist", tmp_path)
    (tmp_path / FILES[1]).write_bytes(bytes(len(mnist.raw[FILES[1]])))
    with pytest.raises(InputError, match=FILES[1]):
        describe("mnist", tmp_path)


def test_the_sample_is_small_balanced_credited_and_learnable():
    assert SAMPLE_FILE.stat().st_size <= 1_500_000
    assert "ShareAlike 3.0" in SAMPLE_FILE.with_name("NOTICE.md").read_text()
    data = FederatedData("mnist-sample", num_nodes=10)
    shards = data.shards(range(10))
    assert data.describe().input_shape == (1, 28, 28)
    assert np.array_equal(data.describe().label_counts, 600 * np.eye(10))
    assert shards.test_targets.bincount().tolist() == [200] * 10
    centroids = shards.inputs.view(10, 600, 784).mean(1)
    nearest = torch.cdist(shards.test_inputs.flatten(1), centroids).argmin(1)
    assert (nearest == shards.test_targets).float().mean() > 0.7


def test_reading_mnist_does_not_use_torchvision(mnist, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    mnist.write(tmp_path)
    assert describe("auto", tmp_path).dataset == "mnist"
