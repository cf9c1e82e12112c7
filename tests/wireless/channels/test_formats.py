"""Files as other tools write them: HDF5, MATLAB with objects, rays, decibels, absurd headers."""

import io
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless.channels import FromFile, Rician, export_channels
from airfl_lightning.wireless.channels.formats import open_variables

R, K, N = 6, 5, 3
RAYS = 1e-4 * complex_normal(np.random.default_rng(0), R, K, N, 4)
H = RAYS[..., 0] + RAYS[..., 1] + RAYS[..., 2] + RAYS[..., 3]
ORDER = "round,node,antenna"


def assert_reads(expected, file, *arguments, **options):
    model = FromFile(str(file), *arguments, **options)
    rounds, *size = expected.shape
    draws = [model.draw(*size, 0, r + 1).uplink for r in range(rounds)]
    np.testing.assert_allclose(draws, expected, rtol=1e-12)


@pytest.fixture
def npy(tmp_path):
    def save(array):
        np.save(tmp_path / "h.npy", array)
        return str(tmp_path / "h.npy")

    return save


@pytest.mark.parametrize("block", [None, 512, 2048])
def test_hdf5_keeps_its_axes_and_needs_no_name_for_its_only_array(tmp_path, block):
    with h5py.File(file := tmp_path / "h.h5", "w", userblock_size=block) as root:
        root["notes"] = "measured on the roof"
        root.create_dataset("site/H", data=H, compression="gzip")
    assert_reads(H, file, axes=ORDER)


@pytest.mark.parametrize("names", ["real,imag", "Re,Im", "I,Q", "r,i"])
def test_hdf5_records_of_two_parts(tmp_path, names):
    with h5py.File(file := tmp_path / "h.hdf5", "w") as root:
        root["H"] = np.rec.fromarrays([H.real, H.imag], names=names)
    assert_reads(H, file)


def test_hdf5_paths_links_and_neighbours(tmp_path):
    with h5py.File(file := tmp_path / "h.h5", "w") as root:
        root["run 1.5/up"], root["carrier"], root["nothing"] = H, 3.5e9, h5py.Empty("f")
        root["latest"], root["broken"] = h5py.SoftLink("/run 1.5"), h5py.SoftLink("/absent")
        root["run 1.5/loop"] = root
    for name in ("run 1.5/up", "/run 1.5/up", "latest/up"):
        assert_reads(H, file, name)
    with pytest.raises(InputError, match=r"name the variable.*run 1.5/up: complex \[6, 5, 3\]"):
        FromFile(str(file))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, class_name):
    """A variable of the opaque class, which is how v7 stores a string, table or datetime."""

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    reference = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", class_name))
    return element(14, flags(17) + names + element(14, reference))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_file_opens_whatever_else_it_holds(tmp_path, compressed):
    objects = [matlab_object("site", "string"), matlab_object("log", "table")]
    if compressed:
        objects = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, objects)]
    scipy.io.savemat(plain := io.BytesIO(), {"H": H, "by": "me"}, do_compression=compressed)
    header, arrays = plain.getvalue()[:128], plain.getvalue()[128:]
    (file := tmp_path / "h.mat").write_bytes(header + objects[0] + arrays + objects[1])
    assert scipy.io.loadmat(file, variable_names=["H"])["H"].shape == H.shape
    assert_reads(H, file, "H")
    assert_reads(H, file)
    with pytest.raises(InputError, match=r"log is MATLAB table.*site: MATLAB string; H: complex"):
        FromFile(str(file), "log")


def test_names_agree_with_scipy_on_files_that_matlab_wrote():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    if not (files := sorted(folder.glob("test*_[67].*.mat"))):
        pytest.skip("SciPy is installed without its test data")
    for file in (file for file in files if "hdf5" not in file.name):
        names = [name for name, *_ in scipy.io.whosmat(file) if not name.startswith("__")]
        with open_variables("path", file) as variables:
            assert list(variables) == names, file.name


def test_an_unreadable_neighbour_hides_nothing(tmp_path):
    np.savez(file := tmp_path / "h.npz", H=H)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("torn.npy", b"\x93NUMPY\x01\x00\x10")
    assert_reads(H, file, "H")
    with pytest.raises(InputError, match=r"no variable G.*torn: unreadable"):
        FromFile(str(file), "G")


def test_rays_are_summed(npy):
    for name in ("path", "paths", "ray", "tap"):
        assert_reads(H, npy(RAYS), axes=f"{ORDER},{name}")
    assert_reads(H, npy(RAYS.reshape(R, K, N, 2, 2)), axes=f"{ORDER},cluster,ray")
    assert_reads(RAYS[..., 1] + RAYS[..., 3], npy(RAYS), axes=f"{ORDER},path[1::2]")
    assert_reads(RAYS[..., 0], npy(RAYS), axes=f"{ORDER},path[0]")
    parts = np.stack([RAYS.real, RAYS.imag]).transpose(4, 0, 1, 2, 3)
    assert_reads(H, npy(parts), axes=f"ray,complex,{ORDER}")
    assert_reads(
        np.full((1, 1, 1), 300), npy(np.int8([[100] * 3])), axes="node,ray", units="amplitude"
    )
    with pytest.raises(InputError, match="name it path if its entries are rays"):
        FromFile(npy(RAYS), axes=f"{ORDER},bounce")


def cells_of(arrays, shape=None):
    cells = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        cells[index] = array
    return cells.reshape(shape or -1)


def test_nodes_may_have_different_numbers_of_rays(tmp_path):
    counts = [2, 4, 1, 3, 4]
    own = [RAYS[:, node, :, :count] for node, count in enumerate(counts)]
    expected = np.stack([rays.sum(axis=-1) for rays in own], axis=1)
    own[2] = own[2][..., 0]  # As MATLAB stores a last axis of length 1.
    users = np.rec.fromarrays([cells_of(own)], names="h")
    grid = cells_of([rays[index] for index in range(R) for rays in own], (R, K))
    real, imag = (cells_of([part(rays) for rays in own]) for part in (np.real, np.imag))
    variables = {"users": users, "grid": grid, "re": real, "im": imag}
    scipy.io.savemat(file := tmp_path / "h.mat", variables, oned_as="column")
    axes = "node,round,antenna,path"
    assert_reads(expected, file, "users(:).h", axes)
    assert_reads(expected, file, "grid{:,:}", "round,node,antenna,rays")
    assert_reads(expected, file, "re{:}", axes, imag_variable="im{:}")
    assert_reads(RAYS[..., 0], file, "users(:).h", f"{axes}[0]")
    for options in ({}, {"axes": "node,round,path,antenna"}, {"axes": f"{axes}[1]", "units": "db"}):
        with pytest.raises(InputError, match="shapes differ"):
            FromFile(str(file), "re{:}", **options)


def test_sionna_rt_layouts(npy):
    # Receiver, its antenna, transmitter, its antenna; then time and frequency, or path and time.
    up = RAYS.transpose(2, 1, 0, 3)[None, :, :, None]
    down = RAYS.transpose(1, 2, 0, 3)[:, None, None]
    assert_reads(RAYS[..., 2], npy(up), axes="rx[0],antenna,node,tx_antenna[0],round,subcarrier[2]")
    assert_reads(
        RAYS[..., 0], npy(down), axes="node,rx_antenna[0],tx[0],antenna,round,subcarrier[0]"
    )
    assert_reads(H, npy(up.swapaxes(4, 5)), axes="rx[0],antenna,node,tx_antenna[0],path,round")


@pytest.mark.parametrize(
    ("units", "stored"),
    [("db", 20 * np.log10(abs(H))), ("loss_db", -20 * np.log10(abs(H))), ("power", abs(H) ** 2)],
)
def test_magnitudes_in_other_units(npy, units, stored):
    assert_reads(abs(H[..., :1]), npy(stored[..., :1]), units=units)
    assert_reads(abs(H[..., 1:2]), npy(stored[..., :2]), axes=f"{ORDER}[1]", units=units)
    both = FromFile(npy(stored[..., :1]), downlink_variable="array", units=units).draw(K, 1, 0, 1)
    np.testing.assert_allclose(both.downlink, abs(H[0, :, :1]))
    with pytest.raises(InputError, match="no phases, and a beam over 3 antennas"):
        FromFile(npy(stored), units=units).check(K, N, 0, 1)


@pytest.mark.parametrize(
    "levels",
    [
        20 * np.log10(abs(H)),
        -20 * np.log10(abs(H)),
        20 * np.log10(abs(RAYS[..., 0]) / 1e-4),
        np.round(20 * np.log10(abs(H))).astype(np.int8),
    ],
    ids=["gains", "losses", "unit power", "whole numbers"],
)
def test_decibels_are_not_taken_for_amplitudes_unless_told(npy, levels):
    with pytest.raises(InputError, match=r"look like decibels.*`units` db.*or amplitude"):
        FromFile(npy(levels)).check(K, N, 0, 1)
    assert_reads(levels, npy(levels), units="amplitude")


@pytest.mark.parametrize(
    "real", [H.real, abs(H), -abs(H), 5e3 * abs(H), 5e3 * H.real, 1e7 * H.real]
)
def test_real_amplitudes_need_no_units(npy, real):
    assert_reads(real, npy(real))


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (H, {"units": "db"}, "is complex"),
        (H.real, {"units": "dB"}, "must be one of"),
        (H.real, {"units": "power"}, "negative entries"),
        (RAYS.real, {"units": "db", "axes": f"{ORDER},path"}, "without their phases"),
        (RAYS.real, {"units": "db", "axes": f"{ORDER},complex[:2]"}, "no complex axis"),
        (np.full((R, K, 1), -np.inf), {"units": "db"}, "all zero"),
        (np.full((R, K, 1), -999), {"units": "db"}, "`units`.*path gain of -999 dB"),
        (np.full(H.shape, 9999), {"units": "db"}, "Did you mean loss_db"),
        (H, {"gain_db": -280}, "`gain_db` leave node"),
    ],
)
def test_bad_units_are_named(npy, array, options, message):
    with pytest.raises(InputError, match=message):
        FromFile(npy(array), **options).check(K, array.shape[2], 0, 1)


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path):
    shape = (10**10, K, N)
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    with (tmp_path / "h.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.write(tmp_path / "h.npy", "H.npy")
    with h5py.File(tmp_path / "h.h5", "w") as root:
        root.create_dataset("H", shape, complex, chunks=(1, K, N))
    scipy.io.savemat(plain := io.BytesIO(), {"H": H})
    sizes = struct.pack("<3i", R, K, N), struct.pack("<3i", 10**9, 10**9, N)
    (tmp_path / "h.mat").write_bytes(plain.getvalue().replace(*sizes))
    for name in ("h.npy", "h.npz", "h.h5", "h.mat"):
        with pytest.raises(
            InputError, match=rf"{name} cannot be read.*(past the limit|claims|damaged)"
        ):
            FromFile(str(tmp_path / name))


def test_an_array_or_export_larger_than_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("airfl_lightning.core.memory.available_memory", lambda: 10**7)
    with h5py.File(tmp_path / "h.h5", "w") as root:
        root.create_dataset("H", (10**6, K, N), complex)
    with pytest.raises(InputError, match="would need 240 MB"):
        FromFile(str(tmp_path / "h.h5"))
    with pytest.raises(InputError, match="`export_channels` would need"):
        export_channels(Rician(), tmp_path / "out.npz", K, N, 0, 10**5)
