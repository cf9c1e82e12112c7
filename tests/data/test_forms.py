"""The forms that users' data comes in, and what they may state about it."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import TensorDataset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData, IIDPartition

X, Y = np.arange(20.0)[:, None] + 0.5, np.arange(20) % 2
PAIRS = list(zip(X, Y, strict=True))
USERS = [PAIRS[:2], PAIRS[2:9], PAIRS[9:]]
FUZZ = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def shards_of(dataset, **options):
    data = FederatedData(dataset, **{"num_nodes": 1, "standardise": False} | options)
    return data.shards(range(data.num_nodes), dtype=torch.float64)


@pytest.mark.parametrize(
    "dataset",
    [
        TensorDataset(torch.from_numpy(X), torch.from_numpy(Y)),
        (X, Y),
        (PAIRS[:16], PAIRS[16:]),
        ((X[:16], Y[:16]), (X[16:], Y[16:])),
        {"train": PAIRS[:16], "test": PAIRS[16:]},
        {"x_train": X, "y_train": np.eye(2, dtype=int)[Y]},
        [{"img": x, "label": y, "file": "a.png"} for x, y in PAIRS],
        [{"signal": x, "target": ["no", "yes"][y]} for x, y in PAIRS],
        lambda train: PAIRS[:16] if train else PAIRS[16:],
    ],
)
def test_python_objects(dataset):
    shards = shards_of(dataset)
    inputs = torch.cat([shards.inputs, shards.test_inputs])[:, 0]
    assert (len(shards.test_inputs), sorted(inputs.tolist())) == (4, X[:, 0].tolist())
    assert torch.equal(torch.cat([shards.targets, shards.test_targets]), inputs.long() % 2)


def test_keys_of_dict_items_can_be_named():
    items = [{"a": x, "b": -x, "c": y, "who": "pq"[k > 4]} for k, (x, y) in enumerate(PAIRS)]
    with pytest.raises(InputError, match="Name one with `features`"):
        shards_of(items)
    shards = shards_of((items, items), features=["b", "a"], label="c", user="who", num_nodes=2)
    assert shards.sizes.tolist() == [5, 15]
    assert np.array_equal(shards.inputs, np.hstack([-X, X]))


@pytest.mark.parametrize(
    "train",
    [
        USERS,
        dict(zip("cba", USERS, strict=True)),
        {"u": (X[:2], Y[:2]), "v": (X[2:9], Y[2:9]), "w": (X[9:], Y[9:])},
    ],
)
def test_each_user_is_a_node(train):
    shards = shards_of((train, USERS), num_nodes=3)
    assert shards.sizes.tolist() == [2, 7, 11]
    assert np.array_equal(shards.inputs, X)
    assert np.array_equal(shards.test_inputs, X)


def test_users_are_dealt_whole_or_pooled(npz):
    assert shards_of((USERS, PAIRS), num_nodes=2).sizes.tolist() == [13, 7]
    for options in ({"pool_users": True}, {"partition": IIDPartition()}):
        summary = FederatedData((USERS, PAIRS), num_nodes=4, **options).describe()
        assert summary.shard_sizes.tolist() == [5] * 4
        assert "3 users are pooled" in summary.notice
    with pytest.raises(InputError, match="3 users, but `num_nodes` is 20"):
        FederatedData((USERS, PAIRS)).describe()
    file = npz(writer=np.arange(103) // 50)
    assert shards_of(file, user="writer", num_nodes=3).sizes.tolist() == [50, 50, 3]
    prints = {
        FederatedData(file, num_nodes=3, user=u).describe().fingerprint for u in (None, "writer")
    }
    assert len(prints) == 2


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        ("u1", {}, lambda x: x.transpose(0, 3, 1, 2) / 255),
        ("i8", {}, lambda x: x.transpose(0, 3, 1, 2) * 1.0),
        ("u1", {"channel_axis": "first"}, lambda x: x / 255),
        ("f4", {"input_kind": "pixels", "channel_axis": "first"}, lambda x: x / 255),
        ("u1", {"input_kind": "features"}, lambda x: x.transpose(0, 3, 1, 2) * 1.0),
        ("u1", {"input_kind": "ids", "standardise": True}, lambda x: x),
    ],
)
def test_what_inputs_are_can_be_stated(stored, options, expected):
    whole = np.random.default_rng(0).integers(0, 256, (20, 5, 2, 3))
    split = whole.astype(stored), Y
    inputs = shards_of((split, split), **options).test_inputs
    torch.testing.assert_close(inputs, torch.from_numpy(expected(whole)))


def test_guesses_are_told_and_statements_are_not():
    split = np.zeros((20, 5, 2, 3), np.uint8), Y
    notice = FederatedData((split, split)).describe().notice
    assert "taken as pixels" in notice
    assert "come last" in notice
    stated = FederatedData((split, split), input_kind="pixels", channel_axis="last")
    assert "taken" not in stated.describe().notice


@pytest.mark.parametrize(
    ("targets", "task", "expected"),
    [
        (np.c_[Y, Y, 1 - Y], "auto", ("multilabel", 3)),
        (np.c_[Y, 1 - Y], "auto", ("classification", 2)),
        (np.c_[Y, 1 - Y], "multilabel", ("multilabel", 2)),
        (Y * 1.0, "auto", ("regression", 1)),
        (Y * 2.0, "classification", ("classification", 3)),
        (np.c_[Y, 7 * Y], "regression", ("regression", 2)),
    ],
)
def test_tasks(targets, task, expected):
    summary = FederatedData((X, targets), num_nodes=1, task=task).describe()
    assert (summary.task, summary.num_outputs) == expected


@pytest.mark.parametrize(
    ("dataset", "options", "cause"),
    [
        ("mnist-sample", {"input_kind": "ids"}, "`input_kind` would have no effect"),
        ((PAIRS, PAIRS), {"test_share": 0.5}, "its own test set"),
        (PAIRS, {"label": "y"}, "`label` would have no effect"),
        (PAIRS, {"channel_axis": "last"}, "`channel_axis` would have no effect"),
        (PAIRS, {"input_kind": "ids"}, "needs whole numbers"),
        ((100 * Y - 1, Y), {"input_kind": "pixels"}, "from 0 to 255"),
        ((X, X), {"task": "classification"}, "needs whole numbers"),
        ((X, np.c_[Y, -2 * Y]), {}, "For regression, say so"),
        (([PAIRS, []], PAIRS), {}, "user 1 is empty"),
        (PAIRS, {"num_nodes": 10**9}, "limit"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(dataset, options, cause):
    with pytest.raises(InputError, match=cause):
        shards_of(dataset, **options)


def write_images(folder, shades, size=(4, 3)):
    for shade in shades:
        (parent := folder / ("train" if shade % 2 else "car")).mkdir(parents=True, exist_ok=True)
        image = Image.new("RGB", size, (shade, 0, 9)) if shade else Image.new("L", size)
        image.save(parent / f"{shade}.PNG")
        (parent / f"._{shade}.png").write_text("left by macOS")
        (parent / "Thumbs.db").touch()


def test_a_folder_of_classes(tmp_path):
    write_images(tmp_path / "all", range(10))
    shards = shards_of(tmp_path / "all")
    inputs = (torch.cat([shards.inputs, shards.test_inputs]) * 255).round().long()
    assert inputs.shape == (10, 3, 3, 4)
    assert sorted(inputs[:, :, 2, 3].tolist()) == [[0, 0, 0]] + [[k, 0, 9] for k in range(1, 10)]
    assert torch.equal(torch.cat([shards.targets, shards.test_targets]), inputs[:, 0, 0, 0] % 2)


def test_a_folder_of_splits_and_of_sizes(tmp_path):
    write_images(tmp_path / "train", range(6))
    write_images(tmp_path / "val", [7], size=(9, 8))
    with pytest.raises(InputError, match=r"7.PNG is 9 x 8 but .* is 4 x 3. Set `image_size`"):
        shards_of(tmp_path)
    shards = shards_of(tmp_path, image_size=2)
    assert (shards.inputs.shape, shards.test_targets.tolist()) == ((6, 3, 2, 2), [1])
    (tmp_path / "train/car/cut.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(InputError, match=r"cut\.jpg cannot be read"):
        shards_of(tmp_path, image_size=2)
    with pytest.raises(InputError, match="a folder of images for each class"):
        shards_of(tmp_path / "train/car")


def test_a_file_is_looked_for_in_dir_and_the_notice_says_if_that_was_no_use(npz, tmp_path):
    file = npz()
    summary = FederatedData(Path(file).name, dir=str(tmp_path)).describe()
    assert (summary.dataset, "`dir`" in summary.notice) == (file, False)
    assert "`dir` has no effect" in FederatedData(file, str(tmp_path / "other")).describe().notice


@pytest.mark.parametrize(
    ("rows", "cause"), [(10**10, "past the limit"), (10**8, "claims the shape")]
)
def test_a_header_that_claims_too_much_is_refused(npz, rows, cause):
    file, header = npz(x_train=None), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (rows, 8)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("x_train.npy", header.getvalue())
    with pytest.raises(InputError, match=cause):
        FederatedData(file).describe()


def edited(content, at, cut, new):
    return content[:at] + new + content[at + cut :]


NO_EDIT = (0, 0, b"")
EDITS = st.tuples(st.integers(0, 130), st.integers(0, 4), st.binary(max_size=4))


@FUZZ
@given(EDITS, st.booleans())
@example(NO_EDIT, True)
@example(NO_EDIT, False)
def test_any_edit_of_an_npz_gives_data_or_an_input_error(npz, edit, in_header):
    file = Path(npz(x_train=None if in_header else np.arange(103.0)))
    if in_header:
        np.save(array := io.BytesIO(), np.arange(103.0))
        with zipfile.ZipFile(file, "a") as archive:
            archive.writestr("x_train.npy", edited(array.getvalue(), *edit))
    else:  # In the archive's directory, at its end.
        file.write_bytes(edited(file.read_bytes()[::-1], *edit)[::-1])
    try:
        shards = shards_of(file)
    except InputError:
        assert edit[1:] != NO_EDIT[1:]
        return
    assert shards.inputs.isfinite().all()


@FUZZ
@given(st.integers(0, 3), EDITS, st.booleans())
@example(0, NO_EDIT, True)
@example(3, NO_EDIT, False)
def test_any_edit_of_an_idx_file_gives_the_same_data_or_an_input_error(
    mnist, tmp_path, which, edit, is_packed
):
    files = dict(zip(mnist.raw, (mnist.packed if is_packed else mnist.raw).values(), strict=True))
    name = list(files)[which]
    mnist.write(tmp_path, files | {name: edited(files[name], *edit)})
    try:
        shards = shards_of("mnist", dir=str(tmp_path), download=False)
    except InputError:
        assert edit[1:] != NO_EDIT[1:]
        return
    assert np.array_equal(shards.test_inputs[:, 0], mnist.arrays[2] / 255)


@pytest.mark.parametrize("ends", [(10, 20, 30), (2, 5, 30)])
def test_a_list_of_users_arrays_is_not_read_as_one_sample_each(ends):
    inputs, labels = np.arange(60.0).reshape(30, 2), np.arange(30) % 2
    users = [(inputs[a:b], labels[a:b]) for a, b in zip((0, *ends), ends, strict=False)]
    data = FederatedData((users, (inputs, labels)), num_nodes=3, standardise=False)
    assert data.shards(range(3)).inputs.tolist() == inputs.tolist()
    assert "one user's samples" in data.describe().notice
