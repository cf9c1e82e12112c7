"""What `preprocessing` says must turn a stored sample into what the network got."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from airfl_lightning.data import FederatedData
from airfl_lightning.data.sources import SAMPLE_FILE

SHADES = {"ant": 10, "bee": 120, "cow": 240}


def scaled(facts, samples):
    samples = np.asarray(samples, float)
    if facts["channel_axis"] == "moved":
        samples = np.moveaxis(samples, -1, 1)
    samples = samples.reshape(-1, *facts["input_shape"])
    return (samples / facts["divide_by"] - np.array(facts["mean"])) / np.array(facts["std"])


def held_test_set(data):
    shards = data.shards(range(data.num_nodes))
    return shards.test_inputs.numpy(), shards.test_targets.tolist()


def save_images(root, names):
    for name in names:
        (root / name).mkdir(parents=True)
        for index in range(4):
            Image.new("RGB", (4, 4), (SHADES[name], index, 7)).save(root / name / f"{index}.png")
    return root


def test_the_mnist_sample():
    data = FederatedData("mnist-sample")
    facts = data.preprocessing()
    assert facts["class_names"] == list("0123456789")
    assert (facts["mean"], facts["std"]) == ([0.1307], [0.3081])
    stored = np.load(SAMPLE_FILE)["x_test"]
    np.testing.assert_allclose(scaled(facts, stored), held_test_set(data)[0], atol=1e-5)


@pytest.mark.parametrize("mode", ["standardised", "plain", "private"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((5,), float), ((6, 6), np.uint8), ((6, 5, 3), np.uint8), ((7, 2), float)]
)
def test_arrays(tmp_path, shape, dtype, mode):
    x = np.random.default_rng(0).uniform(0, 255, (30, *shape)).astype(dtype)
    y = np.array(["pear", "apple", "fig"] * 10)
    np.savez(tmp_path / "a.npz", x_train=x[:20], y_train=y[:20], x_test=x[20:], y_test=y[20:])
    data = FederatedData(str(tmp_path / "a.npz"), num_nodes=2, standardise=mode != "plain")
    if mode == "private":
        data.keep_private()
    facts, (inputs, labels) = data.preprocessing(), held_test_set(data)
    np.testing.assert_allclose(scaled(facts, x[20:]), inputs, rtol=1e-5, atol=1e-5)
    assert [facts["class_names"][label] for label in labels] == y[20:].tolist()


@pytest.mark.parametrize("names", [("oak", "elm", "ash"), ("10", "-1", "2")])
def test_a_table(tmp_path, names):
    rows = [
        {"size": 0.5 + 7 * i % 31, "soil": ("sand", "clay")[i % 2], "label": names[i % 3]}
        for i in range(30)
    ]
    lines = ["size,soil,label", *(",".join(map(str, row.values())) for row in rows)]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    data = FederatedData(str(tmp_path / "t.csv"), num_nodes=2, one_hot="soil")
    facts = data.preprocessing()
    raw = [
        [
            r[f["column"]] == f["equals"] if "equals" in f else r[f["column"]]
            for f in facts["features"]
        ]
        for r in rows
    ]
    assert facts["target_columns"] == ["label"]
    for sample, label in zip(*held_test_set(data), strict=True):
        (row,) = np.flatnonzero(abs(scaled(facts, raw) - sample).max(axis=1) < 1e-5)
        assert facts["class_names"][label] == rows[row]["label"]


def test_a_folder_of_images(tmp_path):
    save_images(tmp_path / "train", SHADES), save_images(tmp_path / "test", ["cow"])
    data = FederatedData(str(tmp_path), num_nodes=2, image_size=4)
    facts, (inputs, labels) = data.preprocessing(), held_test_set(data)
    assert (facts["class_names"][labels[0]], facts["image_size"]) == ("cow", 4)
    image = np.array(Image.open(tmp_path / "test/cow/0.png")).transpose(2, 0, 1)
    np.testing.assert_allclose(scaled(facts, [image]), inputs[:1], atol=1e-5)


def test_image_folders_that_number_their_classes_differently(tmp_path):
    train = ImageFolder(save_images(tmp_path / "train", SHADES), ToTensor())
    test = ImageFolder(save_images(tmp_path / "test", ["cow"]), ToTensor())
    data = FederatedData.from_datasets(Subset(train, range(11)), test, num_nodes=2)
    assert data.preprocessing()["class_names"] == ["ant", "bee", "cow"]
    assert held_test_set(data)[1] == [2] * 4


def test_labels_that_the_users_code_changes_get_no_names(tmp_path):
    images = ImageFolder(save_images(tmp_path, SHADES), ToTensor(), lambda label: 2 - label)
    data = FederatedData.from_datasets(images, images, num_nodes=2)
    assert data.preprocessing()["class_names"] == ["0", "1", "2"]


def test_regression_has_no_classes():
    pair = torch.rand(9, 2), torch.rand(9)
    facts = FederatedData.from_datasets(pair, pair, num_nodes=2).preprocessing()
    assert (facts["task"], "class_names" in facts) == ("regression", False)
