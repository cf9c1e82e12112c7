import random
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import IterableDataset, TensorDataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData

USERS_FILE = """
import random
import numpy as np
import torch

class Counting(torch.utils.data.Dataset):
    def __init__(self, train, size=30):
        self.size = size if train else 6
    def __len__(self):
        return self.size
    def __getitem__(self, index):
        return torch.full((2,), float(index)), index % 3

def noisy():
    def noise():
        return [random.random(), np.random.rand(), torch.rand(()).item()]
    return [(noise(), i % 2) for i in range(30)], [(noise(), i % 2) for i in range(4)]

def stored(root, download, train):
    open(root + "/" + str(download), "w").close()
    return Counting(train)

def own_root(train, root="mine"):
    return Counting(train, size=20 + len(root))

def single():
    return Counting(True)
"""


@pytest.fixture
def users_file(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(USERS_FILE)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "mine.py"


def with_inputs(npz, inputs, **options):
    labels = np.arange(len(inputs)) % 2
    file = npz(x_train=inputs, y_train=labels, x_test=inputs[:4], y_test=labels[:4])
    return FederatedData(file, num_nodes=1, **options)


def test_an_npz_is_named_by_its_absolute_path(npz, tmp_path, monkeypatch):
    file = npz()
    monkeypatch.chdir(tmp_path)
    summary = FederatedData(Path(file).name, num_nodes=2).describe()
    assert summary.dataset == file
    assert summary.label_counts.tolist() == [[21, 21, 10, 0, 0], [0, 0, 11, 20, 20]]
    assert (summary.num_classes, summary.num_outputs, summary.num_test) == (5, 5, 10)


@pytest.mark.parametrize("width", [(), (3,)])
def test_floating_targets_mean_regression(npz, width):
    values = np.multiply.outer(-np.arange(103.0), np.ones(width))
    data = FederatedData(npz(y_train=values, y_test=values[:10]), num_nodes=1, standardise=False)
    summary, (batch,) = data.describe(), data.shards(range(1)).batches(1, 0)
    assert (summary.num_classes, summary.label_counts) == (None, None)
    assert batch.targets.shape == (1, 103, summary.num_outputs) == (1, 103, *(width or (1,)))
    assert batch.targets.dtype == torch.float32
    assert torch.equal(batch.targets[..., :1], -batch.inputs)
    assert batch.targets[0, :, 0].tolist() == list(range(-102, 1))


@pytest.mark.parametrize(
    ("stored", "axes"), [((8, 5, 6), None), ((8, 5, 6, 3), (0, 3, 1, 2)), ((8, 3, 5, 4), range(4))]
)
def test_images_become_channels_first_between_0_and_1(npz, stored, axes):
    pixels = np.random.default_rng(0).integers(0, 256, stored, np.uint8)
    expected = pixels[:, None] if axes is None else pixels.transpose(tuple(axes))
    shards = with_inputs(npz, pixels, standardise=False).shards(range(1), dtype=torch.float64)
    assert np.array_equal(shards.test_inputs, expected[:4] / 255)


def test_images_are_standardised_per_channel_by_the_training_set(npz):
    pixels = np.random.default_rng(0).integers(0, [20, 90, 256], (400, 32, 32, 3)).astype(np.uint8)
    expected = (pixels[:4] - pixels.mean((0, 1, 2))) / pixels.std((0, 1, 2))
    actual = with_inputs(npz, pixels).shards(range(1)).test_inputs
    np.testing.assert_allclose(actual.permute(0, 2, 3, 1), expected, atol=1e-5)


def test_features_are_standardised_despite_offsets_and_constants(npz):
    noise = np.random.default_rng(0).standard_normal((50, 3))
    inputs = with_inputs(npz, noise * [1, 1e-6, 0] + [1e9, 0, 0.1]).shards(range(1)).inputs
    np.testing.assert_allclose(inputs.mean(0), 0, atol=1e-5)
    np.testing.assert_allclose(inputs.std(0, correction=0), [1, 1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y_test": None}, "lacks y_test; it holds x_train"),
        ({"y_test": np.array([{}] * 10)}, "plain arrays"),
        ({"y_test": np.array(["cat"] * 10)}, "both be text or both be numbers"),
        ({"x_test": np.array(["cat"] * 10)}, "x_test must hold real numbers"),
        ({"y_test": np.arange(9)}, "x_test has 10 samples but y_test has 9"),
        ({"y_test": np.arange(10) - 1}, "a label is -1"),
        ({"y_test": np.arange(10) * 10**9}, "more than there are samples"),
        ({"y_test": np.eye(10, dtype=int)}, "y_test has .10,."),
        ({"y_test": np.arange(10.0)}, "both be integers"),
        ({"y_test": np.zeros(10, int), "y_train": np.zeros(103, int)}, "every label is 0"),
        ({"x_test": np.zeros((10, 2))}, "shape"),
        ({"x_test": np.zeros((0, 1))}, "no samples"),
        ({"x_test": np.zeros((10, 1), np.uint8)}, "uint8"),
        ({"x_test": np.array([0, 0, np.nan, *[0] * 7])}, "sample 2 of x_test holds NaN"),
    ],
)
def test_a_bad_npz_is_named(npz, changes, cause):
    with pytest.raises(InputError, match=f"my data.npz.*{cause}"):
        FederatedData(npz(**changes)).describe()


def test_a_cut_or_missing_npz_is_named(npz):
    file = Path(npz())
    file.write_bytes(file.read_bytes()[:-50])
    with pytest.raises(InputError, match=r"my data\.npz is not a whole"):
        FederatedData(str(file)).describe()
    file.unlink()
    with pytest.raises(InputError, match=r"my data\.npz cannot be read"):
        FederatedData(str(file)).describe()


def test_the_fingerprint_follows_the_contents_alone(npz):
    def fingerprint(seed=0, num_nodes=2, **changes):
        return FederatedData(npz(**changes), num_nodes=num_nodes, seed=seed).describe().fingerprint

    assert fingerprint() == fingerprint(seed=1, num_nodes=3)
    changed = [
        fingerprint(x_train=np.arange(103.0) + (np.arange(103) == 50)),
        fingerprint(y_train=np.arange(1, 104) % 5),
        fingerprint(x_test=np.ones(10)),
        fingerprint(y_test=np.arange(10) % 4),
    ]
    assert len({fingerprint(), *changed}) == 5


def test_a_class_with_a_train_argument(users_file):
    summary = FederatedData("mine.py:Counting", dataset_args={"size": 41}).describe()
    assert summary.dataset == f"{users_file}:Counting"
    assert (summary.shard_sizes.sum(), summary.num_test, summary.input_shape) == (41, 6, (2,))


def test_root_and_download_are_passed_on(users_file, tmp_path):
    FederatedData("mine.py:stored").describe()
    FederatedData("mine.py:stored", str(tmp_path), download=False).describe()
    assert (tmp_path / "default/True").exists()
    assert (tmp_path / "False").exists()
    assert FederatedData("mine.py:own_root").describe().shard_sizes.sum() == 20 + len("mine")
    chosen = FederatedData("mine.py:own_root", str(tmp_path)).describe()
    assert chosen.shard_sizes.sum() == 20 + len(str(tmp_path))


def test_random_data_follows_the_seed_and_leaves_global_generators_alone(users_file):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    def fingerprint(seed):
        before = states()
        summary = FederatedData("mine.py:noisy", seed=seed).describe()
        assert states() == before
        random.random(), np.random.rand(), torch.rand(())
        return summary.fingerprint

    assert fingerprint(0) == fingerprint(0) != fingerprint(1)


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("absent", {}, "has no absent"),
        ("np", {}, "not a class or function"),
        ("Counting", {"sise": 3}, "sise"),
        ("Counting", {"train": True}, "must not set train"),
        ("stored", {"download": True}, "`download` is false"),
    ],
)
def test_a_bad_import_is_explained(users_file, name, arguments, cause):
    with pytest.raises(InputError, match=f"`dataset.*{cause}"):
        FederatedData(f"mine.py:{name}", download=False, dataset_args=arguments).describe()


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_pil_images(mode):
    pixels = np.random.default_rng(0).integers(0, 256, (3, 5, 3), np.uint8)
    image = Image.fromarray(pixels).convert(mode)
    items = [(image, 0), (image, 1)]
    data = FederatedData.from_datasets(items, items, num_nodes=1, standardise=False)
    inputs = data.shards(range(1)).inputs
    assert inputs.shape == (2, 1 if mode == "L" else 3, 3, 5)
    pixel = image.convert("L" if mode == "L" else "RGB").getpixel((4, 1))
    assert (inputs[0, :, 1, 4] * 255).round().tolist() == np.atleast_1d(pixel).tolist()


def test_a_stream_that_reuses_its_buffer():
    class Stream(IterableDataset):
        def __iter__(self):
            buffer = torch.zeros(1)
            return ((buffer.fill_(number), number) for number in range(4))

    test = TensorDataset(torch.ones(2, 1), torch.arange(2))
    data = FederatedData.from_datasets(Stream(), test, num_nodes=2, standardise=False)
    assert data.shards(range(2)).inputs.flatten().tolist() == [0, 1, 2, 3]
    assert data.describe().dataset == "in-memory"


@pytest.mark.parametrize(
    ("train", "cause"),
    [
        ([], "is empty"),
        ([([1.0], 0), ([1.0, 2.0], 1)], r"item 1 has shape \(2,\)"),
        ([([1.0], 0), (np.ones(1, np.uint8), 1)], "item 1 is uint8"),
        ([(1, 2, 3)], "which is the target"),
        ([(1,)], "not an .input, target. pair"),
        (7, "not a Dataset"),
    ],
)
def test_bad_datasets_are_explained(train, cause):
    with pytest.raises(InputError, match=f"training set.*{cause}"):
        FederatedData.from_datasets(train, [([1.0], 1)], num_nodes=1).describe()
