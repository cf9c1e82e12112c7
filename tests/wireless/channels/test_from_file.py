import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless.channels import FromFile, Rician, export_channels

R, K, N = 6, 5, 3
H, G = complex_normal(np.random.default_rng(0), 2, R, K, N)
ORDER = "round,node,antenna"


def cell(items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1))


def struct_array(field, items):
    array = np.empty((1, len(items)), [(field, object)])
    array[field] = cell(items)
    return array


def save_v73(file, variables):
    """MATLAB's HDF5 layout: a 512-byte header, reversed axes, compound complex, references."""

    def references(group, name, items):
        stored = np.empty(items.shape, h5py.ref_dtype)
        for index in np.ndindex(items.shape):
            stored[index] = write(targets, f"r{next(counter)}", items[index]).ref
        return group.create_dataset(name, data=stored.T, dtype=h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, str):
            item, label = group.create_dataset(name, data=np.uint16([[*value.encode()]]).T), "char"
        elif isinstance(value, dict):
            item, label = group.create_group(name), "struct"
            for field, content in value.items():
                write(item, field, content)
        elif value.dtype.names:
            item, label = group.create_group(name), "struct"
            for field in value.dtype.names:
                references(item, field, value[field])
        elif value.dtype == object:
            item, label = references(group, name, value), "cell"
        elif value.size == 0:
            item, label = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            label = "single" if value.real.dtype == np.float32 else "double"
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            item = group.create_dataset(name, data=value.T, compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_(label)
        return item

    counter = iter(range(10**6))
    with h5py.File(file, "w", userblock_size=512) as root:
        targets = root.create_group("#refs#")
        for name, value in variables.items():
            write(root, name, value)
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "npz": lambda file, variables: np.savez(file, **variables),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_v73,
}


def saver(folder, suffix):
    def save(stem="my channels", **variables):
        file = str(folder / f"{stem}.{suffix}")
        WRITERS[suffix](file, variables)
        return file

    return save


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    return saver(tmp_path, request.param)


@pytest.fixture(params=["v5.mat", "v73.mat"])
def save_mat(request, tmp_path):
    return saver(tmp_path, request.param)


@pytest.fixture
def save_npz(tmp_path):
    return saver(tmp_path, "npz")


def assert_replays(model, uplink, downlink=None):
    """`downlink` holds the coefficients that multiply the server's signal."""
    rounds, *size = uplink.shape
    model.check(*size, 0, rounds)
    draws = [model.draw(*size, 0, r) for r in range(1, rounds + 1)]
    np.testing.assert_array_equal([c.uplink for c in draws], uplink)
    expected = uplink if downlink is None else downlink
    np.testing.assert_array_equal([c.downlink.conj() for c in draws], expected)
    assert draws[0].reciprocal is (downlink is None)


@pytest.mark.parametrize("axes", ["node,antenna,round", "node, antenna, round", None])
def test_named_or_unambiguous_axes(save, axes):
    assert_replays(FromFile(save(H=H.transpose(1, 2, 0)), axes=axes), H)


def test_equal_sizes_are_obeyed_but_never_guessed(save):
    square = H[:, :N]
    file = save(H=square.transpose(2, 1, 0), other=np.ones((2, 7)))
    assert_replays(FromFile(file, "H", "antenna,node,round"), square)
    with pytest.raises(InputError, match=r"could be node,antenna,round or.*other: real \[2, 7\]"):
        FromFile(file, "H").check(N, N, 0, 1)


def test_single_precision_and_dropped_axes(save):
    single = H[:1].astype(np.complex64)
    assert_replays(FromFile(save(H=single[0]), axes="node,antenna,round"), single)
    assert_replays(FromFile(save(H=H[..., 0].T), axes="node,round"), H[..., :1])


def test_picks_count_from_zero(save):
    file = save(H=np.stack([G, H], axis=1)[None])
    model = FromFile(file, axes="_,round[1::2],cell[1],node[4,0,2],antenna[:2]")
    assert_replays(model, H[1::2][:, [4, 0, 2], :2])


def test_real_and_imaginary_parts(save):
    assert_replays(FromFile(save(a=H.real, b=H.imag), "a", imag_variable="b"), H)
    assert_replays(FromFile(save(a=H.real), imag_path=save("imag", b=H.imag)), H)
    for axes in (None, f"{ORDER},complex"):
        assert_replays(FromFile(save(H=np.stack([H.real, H.imag], -1)), axes=axes), H)
    assert_replays(FromFile(save(H=np.stack([H.real, H.imag])), axes=f"complex,{ORDER}"), H)


def test_a_separate_downlink(save):
    file = save(H=H, G=G, q=G.conj(), a=G.real, b=G.imag)
    for options in (
        {"downlink_variable": "G"},
        {"downlink_variable": "q", "downlink_conjugated": True},
        {"downlink_variable": "a", "downlink_imag_variable": "b"},
        {"downlink_variable": "a", "downlink_imag_path": save("imag", b=G.imag)},
        {"downlink_path": save("down", G=G.T), "downlink_axes": "antenna,node,round"},
    ):
        assert_replays(FromFile(file, "H", ORDER, **options), H, G)


def test_cells_and_structs_count_from_one(save_mat):
    grid = cell([H[r, k][:, None] for r in range(R) for k in range(K)], (R, K))
    file = save_mat(
        pair=cell([G, H]),
        rounds=cell(list(H)),
        grid=grid,
        s={"note": "text", "link": {"h": H}},
        users=struct_array("h", list(H.transpose(1, 0, 2))),
    )
    assert_replays(FromFile(file, "pair{2}"), H)
    assert_replays(FromFile(file, "rounds{:}", ORDER), H)
    assert_replays(FromFile(file, "rounds{1, 2:4}", ORDER), H[1:4])
    assert_replays(FromFile(file, "grid{:,:}", ORDER), H)
    assert_replays(FromFile(file, f"grid{{1:{R}}}", "round,antenna,node"), H[:, :1])
    assert_replays(FromFile(file, "s.link.h"), H)
    assert_replays(FromFile(file, "users(:).h", "node,round,antenna"), H)
    assert_replays(FromFile(file, "users(2).h", "round,antenna,node"), H[:, 1:2])


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (None, r"name the variable.*c: cell \[1, 2\] whose first is complex \[5, 3\]"),
        ("x", "no variable x"),
        ("c{1", "not of the form"),
        ("c", r"as in c\{1\}"),
        ("c{0}", "counted from 1"),
        ("c{3}", r"shape \[1, 2\]"),
        ("c{:}", "shapes differ"),
        ("c{1}(1)", "`axes`"),
        ("c.h", r"has no \.h"),
        ("s.g", r"fields.*\.note"),
        ("s.note", "not an array of numbers"),
        ("s.empty", "is (an )?empty"),
        ("users.h", r"users\(1\)"),
        ("users(1)", r"fields \.h"),
    ],
)
def test_a_bad_variable_is_explained(save_mat, variable, message):
    file = save_mat(
        c=cell([H[0], H[0].T]),
        s={"note": "text", "empty": np.zeros((0, 0))},
        users=struct_array("h", [H, G]),
    )
    with pytest.raises(InputError, match=f"`variable`.*{message}"):
        FromFile(file, variable)


def test_a_v73_file_that_matlab_itself_wrote():
    file = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not file.exists():
        pytest.skip("SciPy is installed without its test data")
    channels = FromFile(str(file), axes="node,antenna").draw(1, 9, 0, 1)
    np.testing.assert_allclose(channels.uplink, [np.arange(9) * np.pi / 4])


def test_deepmimo_layouts(tmp_path, save_mat):
    rng = np.random.default_rng(1)
    array = complex_normal(rng, 9, 1, N, 8)  # user, user antenna, station antenna, subcarrier
    np.save(file := str(tmp_path / "h.npy"), array)
    expected = array[None, :K, 0, :, 0]
    assert_replays(FromFile(file, axes=f"node[0:{K}],rx[0],antenna,subcarrier[0]"), expected)
    timed = complex_normal(rng, K, 1, N, 8, R)
    np.save(file, timed)
    model = FromFile(file, axes="node,rx[0],antenna,subcarrier[0],round")
    assert_replays(model, np.array([timed[:, 0, :, 0, r] for r in range(R)]))
    file = save_mat(DeepMIMO_dataset=cell([{"user": cell([{"channel": h} for h in array])}]))
    variable = f"DeepMIMO_dataset{{1}}.user{{1:{K}}}.channel"
    assert_replays(FromFile(file, variable, "node,rx[0],antenna,subcarrier[0]"), expected)


def test_sionna_layouts(tmp_path):
    # batch, receiver, its antenna, transmitter, its antenna, time step, subcarrier
    rng = np.random.default_rng(2)
    up, down = complex_normal(rng, R, 1, N, K, 1, 2, 4), complex_normal(rng, R, K, 1, 1, N, 2, 4)
    np.savez(file := str(tmp_path / "h.npz"), up=up, down=down)
    model = FromFile(
        file,
        "up",
        "round,rx[0],antenna,node,tx_antenna[0],time[0],subcarrier[0]",
        downlink_variable="down",
        downlink_axes="round,node,rx_antenna[0],tx[0],antenna,time[0],subcarrier[0]",
    )
    assert_replays(model, up[:, 0, :, :, 0, 0, 0].swapaxes(1, 2), down[:, :, 0, 0, :, 0, 0])


def test_gain_and_path_gain(save_npz):
    file = save_npz(H=H, G=G)
    channels = FromFile(file, "H", downlink_variable="G", gain_db=-40).draw(K, N, 0, 2)
    np.testing.assert_allclose(
        [channels.uplink, channels.downlink], [H[1] / 100, G[1].conj() / 100]
    )
    for gain, link in ((channels.uplink_path_gain, H), (channels.downlink_path_gain, G)):
        power = [np.vdot(link[:, k], link[:, k]).real / (R * N) for k in range(K)]
        np.testing.assert_allclose(gain * 1e4, power)


def test_a_short_file_is_reused_only_on_request(save_npz):
    file = save_npz(H=H[:2])
    assert_replays(FromFile(file, repeat=True), H[[0, 1, 0, 1, 0]])
    for call in (FromFile(file).check, FromFile(file).draw):
        with pytest.raises(InputError, match=r"has 2 rounds.*needs 3.*`repeat`"):
            call(K, N, 0, 3)


def spoiled(value):
    array = H.copy()
    array[3, 2] = value
    return array


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (spoiled(0), {}, "node 2 .* all zero in round 4"),
        (spoiled([1, np.nan, 1]), {}, "node 2 .* NaN or infinite in round 4"),
        (H[:, :4], {"axes": ORDER}, "4 nodes, but `num_nodes` is 5"),
        (H[..., :2], {"axes": ORDER}, "2 antennas, but `num_antennas` is 3"),
        (H[:, :4], {}, "no order"),
        (H[:K], {}, "could be"),
        (H[None], {}, "more axes than"),
        (np.ones((K, N, 2)), {}, "may or may not be"),
        (H, {"axes": "round,node"}, "3 axes, but 2"),
        (H, {"axes": "rounds,node,antenna"}, "rounds is not one of"),
        (H, {"axes": "round,user,antenna"}, "no node axis"),
        (H, {"axes": "node,node,antenna"}, "node twice"),
        (H, {"axes": "round,node[-1],antenna"}, "cannot read"),
        (H, {"axes": "round[:7],node,antenna"}, "axis of 6 entries"),
        (H, {"axes": "complex[:2],node,antenna"}, "complex already"),
        (H.real, {"axes": "complex,node,antenna"}, "needs 2 entries"),
        (H, {"imag_variable": "real"}, "complex already"),
        (H.real, {"imag_variable": "H"}, "both the real and"),
        (H.real[:2], {"imag_variable": "real"}, "the real part has"),
        (H.imag, {"imag_variable": "real", "downlink_variable": "real"}, "downlink_imag_variable"),
        (H[:2], {"downlink_variable": "real"}, "has 2 rounds, but the downlink"),
        (H, {"downlink_variable": "x"}, "`downlink_variable`"),
        (H, {"downlink_axes": ORDER}, "`downlink_axes` needs"),
        (H, {"downlink_conjugated": True}, "`downlink_conjugated` needs"),
        (H, {"gain_db": np.nan}, "gain_db"),
    ],
)
def test_faults_are_named_up_front(save_npz, array, options, message):
    with pytest.raises(InputError, match=message):
        FromFile(save_npz(H=array, real=G.real), "H", **options).check(K, N, 0, 1)


def test_unreadable_files_are_named(save):
    file = Path(save(H=H))
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"my channels.*damaged"):
        FromFile(str(file))
    file.write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=r"is not a \.npy"):
        FromFile(str(file))
    with pytest.raises(InputError, match=r"`path`.*absent.*cannot be read"):
        FromFile(str(file.with_name("absent")))


def test_object_arrays_are_never_unpickled(tmp_path, save_npz):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([MakesAFolder()])
    np.save(npy := str(tmp_path / "h.npy"), objects)
    npz = save_npz(objects=objects, H=H)
    for arguments in ((npy,), (npz,), (npz, "objects")):
        with pytest.raises(InputError, match="never loaded"):
            FromFile(*arguments)
    assert_replays(FromFile(npz, "H"), H)
    assert not (tmp_path / "unpickled").exists()


def test_the_fingerprint_follows_the_arrays(save):
    def fingerprint(**variables):
        return FromFile(save(**variables), "H", downlink_variable="G").fingerprint()

    original = fingerprint(H=H, G=G)
    assert fingerprint(stem="moved", H=H, G=G, unused=G) == original
    assert original not in (fingerprint(H=spoiled(1), G=G), fingerprint(H=H, G=spoiled(1)))


def test_options_on_an_export_are_obeyed_or_refused(tmp_path):
    export_channels(Rician(), file := str(tmp_path / "run.npz"), K, N, 0, 2)
    first = Rician().draw(K, N, 0, 1)
    louder = FromFile(file, axes=ORDER, gain_db=20, repeat=True).draw(K, N, 0, 3)
    np.testing.assert_allclose(louder.downlink, 10 * first.downlink)
    np.testing.assert_allclose(louder.uplink_path_gain, 100 * first.uplink_path_gain)
    part = FromFile(file, "uplink", "round,node[:2],antenna", downlink_variable="downlink")
    np.testing.assert_array_equal(part.draw(2, N, 0, 1).downlink, first.downlink[:2])
    with pytest.raises(InputError, match="`axes` does not apply"):
        FromFile(file, axes="node,antenna,round")
    with pytest.raises(InputError, match="5 nodes"):
        FromFile(file).check(4, N, 0, 2)


@pytest.mark.parametrize(
    ("edit", "message"),
    [({"airfl_channels_format": 3}, "format 3"), ({"uplink": H[:1]}, "edited export")],
)
def test_an_export_that_cannot_be_replayed_is_refused(tmp_path, edit, message):
    export_channels(Rician(), file := str(tmp_path / "run.npz"), K, N, 0, 2)
    with np.load(file) as archive:
        arrays = {**archive, **edit}
    np.savez(file, **arrays)
    with pytest.raises(InputError, match=message):
        FromFile(file)


def test_a_failed_export_keeps_the_old_file(tmp_path, monkeypatch):
    export_channels(Rician(), file := tmp_path / "run.npz", K, N, 0, 2)
    before = FromFile(str(file)).fingerprint()

    def fill_the_disk(stream, **arrays):
        stream.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(SimulationError, match="No space left"):
        export_channels(Rician(), file, K, N, 1, 2)
    assert FromFile(str(file)).fingerprint() == before
    assert list(tmp_path.iterdir()) == [file]
