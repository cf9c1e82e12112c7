"""Data whose splits, users and classes are told by their names."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Subset
from torchvision.datasets import ImageFolder

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData

X, Y = np.arange(20.0)[:, None] + 0.5, np.arange(20) % 2
PAIRS = list(zip(X, Y, strict=True))
SHADES = {"amber": 0, "jade": 1, "sky": 2}
SPANS = {"u0": slice(0, 5), "u1": slice(5, 14), "u2": slice(14, 20)}
COLUMNS = {user: {"x": X[span].tolist(), "y": Y[span].tolist()} for user, span in SPANS.items()}


def shards_of(dataset, **options):
    data = FederatedData(dataset, **{"num_nodes": 1, "standardise": False} | options)
    return data.shards(range(data.num_nodes), dtype=torch.float64)


@pytest.mark.parametrize(
    "names",
    [
        "x_train y_train X_test Y_test",
        "Xtrain Ytrain Xtest Ytest",
        "trainX trainY testX testY",
        "x_train y_train x_val y_val",
        "train_images train_labels test_images test_labels val_images val_labels",
    ],
)
def test_the_test_set_of_named_arrays_is_kept(names, tmp_path):
    arrays = dict(zip(names.split(), [X[:11], Y[:11], X[11:], Y[11:], X[:2], Y[:2]], strict=False))
    np.savez(tmp_path / "a.npz", **arrays, notes=np.array([{}]))
    for dataset in (tmp_path / "a.npz", arrays):
        shards = shards_of(dataset)
        assert (len(shards.inputs), shards.test_inputs.tolist()) == (11, X[11:].tolist())


@pytest.mark.parametrize(
    "dataset",
    [{"x_train": X, "y_train": Y, "xte": X[:9]}, {"train": PAIRS, "holdout": PAIRS[:9]}],
)
def test_what_could_be_a_test_set_is_not_dropped(dataset):
    with pytest.raises(InputError, match=r"holds '(xte|holdout)'.*`test_share`"):
        shards_of(dataset)
    assert len(shards_of(dataset, test_share=0.5).test_inputs) == 10


def test_keys_name_splits_in_any_case_but_a_station_is_a_user():
    assert len(shards_of({"Train": PAIRS[:11], "Valid": PAIRS[11:]}).test_inputs) == 9
    summary = FederatedData({"train station": PAIRS[:11], "port": PAIRS[11:]}, num_nodes=2)
    assert "the 2 users" in summary.describe().notice


def leaf(file, **changes):
    data = {user: own | {"y": list(map(float, own["y"]))} for user, own in COLUMNS.items()}
    content = {"users": list(data), "num_samples": [5, 9, 6], "user_data": data} | changes
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(content))
    return file


def test_users_keep_their_columns(tmp_path):
    for split in ("train", "test"):
        file = leaf(tmp_path / split / "all.json")
    for dataset in (tmp_path, (COLUMNS, {"x": X, "y": Y})):
        shards = shards_of(dataset, num_nodes=3)
        assert (shards.sizes.tolist(), shards.inputs.tolist()) == ([5, 9, 6], X.tolist())
        assert (shards.targets.dtype, shards.targets.tolist()) == (torch.int64, Y.tolist())
    for dataset in (file, lambda: COLUMNS, {"user_data": COLUMNS}):
        shards = shards_of(dataset, num_nodes=3)
        owners = np.repeat(range(3), shards.sizes)
        assert np.array_equal(owners, np.digitize(shards.inputs[:, 0], [5, 14]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"num_samples": [5, 8, 6]}, "u1 has 9 x and 9 y, for 8"),
        ({"users": ["u0", "u1", "u7"]}, "u7"),
        ({"user_data": 3}, "LEAF's layout"),
        ({"users": [], "num_samples": []}, "must hold samples"),
    ],
)
def test_a_bad_json_file_is_explained(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        shards_of(leaf(tmp_path / "users.json", **changes))


def tiles(folder, names=tuple(SHADES)):
    """An image's shade is the number that its class should get."""
    for name in names:
        (folder / name).mkdir(parents=True)
        for number in range(2):
            Image.new("L", (2, 2), SHADES[name]).save(folder / name / f"{number}.png")
    return folder


def assert_labelled_by_shade(shards):
    inputs = torch.cat([shards.inputs, shards.test_inputs])
    targets = torch.cat([shards.targets, shards.test_targets])
    assert targets.tolist() == (255 * inputs[:, 0, 0, 0]).round().tolist()


def test_datasets_match_their_classes_by_name(tmp_path):
    whole, late, early = (
        ImageFolder(tiles(tmp_path / str(n), names))
        for n, names in enumerate([SHADES, ["jade", "sky"], ["amber", "sky"]])
    )
    for dataset in [
        (whole, late),
        (whole, Subset(late, [0, 3])),
        (ConcatDataset([late, early]), whole),
        ({"al": late, "bo": early}, late),
        [late, early, whole],
    ]:
        assert_labelled_by_shade(shards_of(dataset))
    with pytest.raises(InputError, match="classes 'amber' that training lacks"):
        shards_of((late, whole))
    late.target_transform = int
    with pytest.raises(InputError, match="number their classes differently"):
        shards_of((whole, late))


@pytest.mark.parametrize(
    "names",
    [("seg_train", "seg_test"), ("TrainSet", "ValSet"), ("a_train/a_train", "a_test/a_test")],
)
def test_folders_named_as_splits_are_no_classes(names, tmp_path):
    tiles(tmp_path / names[0])
    tiles(tmp_path / names[1], ["jade", "sky"])
    shards = shards_of(tmp_path)
    assert len(shards.test_inputs) == 4
    assert_labelled_by_shade(shards)


def test_of_two_levels_of_folders_the_classes_must_be_named(tmp_path):
    for site in ("north", "south"):
        tiles(tmp_path / site)
    with pytest.raises(InputError, match=r"could be 'north', 'south', or .*'amber'.*`label`"):
        shards_of(tmp_path)
    assert_labelled_by_shade(shards_of(tmp_path, label=2))
    assert FederatedData(tmp_path, num_nodes=1, label=1).describe().num_classes == 2


@pytest.mark.parametrize(("mode", "ink"), [("RGBA", 0), ("RGBA", 255), ("LA", 0)])
def test_a_drawing_in_the_alpha_channel_is_seen(mode, ink, tmp_path):
    stroke = np.array([[255, 0], [0, 255]], np.uint8)
    image = Image.new("L", (2, 2), ink).convert(mode)
    image.putalpha(Image.fromarray(stroke))
    for name in "abcde":
        (tmp_path / name).mkdir()
        image.save(tmp_path / name / "1.png")
    expected = stroke if ink else 255 - stroke
    assert (shards_of(tmp_path).inputs.numpy() == expected / 255).all()
    with pytest.raises(InputError, match="ImageFolder drops the alpha channel"):
        shards_of(ImageFolder(tmp_path))
