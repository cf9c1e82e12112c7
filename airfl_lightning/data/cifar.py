"""CIFAR-10 in its Python or binary version, unpacked or still in its archive.

torchvision's reader is not used, since it unpickles the files and so runs what they name.
"""

import hashlib
import io
import os
import pickle
import tarfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.download import FetchError, UnavailableError, fetch, locked, mirrors

BATCHES = (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch")
ARCHIVE = "cifar-10-python.tar.gz"
MIRROR_VARIABLE = "AIRFL_CIFAR10_MIRROR"
UNVERIFIED = "its contents are unverified, as the files are not the official Python version"
#: The customary mean and standard deviation of each channel.
MOMENTS = (
    np.reshape([0.4914, 0.4822, 0.4465], (3, 1, 1)),
    np.reshape([0.2470, 0.2435, 0.2616], (3, 1, 1)),
)
_IMAGE_BYTES = 3 * 32 * 32
#: PaddlePaddle's copy of the archive. The original host often stalls.
_SECOND_MIRROR = "https://dataset.bj.bcebos.com/cifar"


class Batch(NamedTuple):
    """One of the six files."""

    origin: str
    md5: str
    images: NDArray[np.uint8]
    labels: NDArray[np.int64]


def load_cifar(folder: Path, may_download: bool, attempts: int = 1) -> DataArrays:
    """Read the copy in `folder`, fetching the archive if there is none."""
    if not _find(folder):
        try:
            if not may_download:
                raise FetchError("`download` is false")
            _download(folder, attempts)
        except FetchError as error:
            raise UnavailableError(
                f"{folder} holds neither {ARCHIVE} nor all of {', '.join(BATCHES)} and {error}"
            ) from error
    return _read(_find(folder))


def _find(folder: Path) -> list[Path]:
    places = (folder / "cifar-10-batches-py", folder / "cifar-10-batches-bin", folder)
    copies = [
        [place / (name + end) for name in BATCHES] for place in places for end in ("", ".bin")
    ]
    copies += [[folder / ARCHIVE], [folder / "cifar-10-binary.tar.gz"]]
    return next((files for files in copies if all(map(os.path.isfile, files))), [])


def _download(folder: Path, attempts: int) -> None:
    from torchvision.datasets import CIFAR10

    def is_genuine(content: bytes) -> bool:
        return _md5(content) == CIFAR10.tgz_md5

    bases = mirrors(MIRROR_VARIABLE, [CIFAR10.url.rpartition("/")[0], _SECOND_MIRROR])
    with locked(folder):
        if not _find(folder):
            fetch(folder / ARCHIVE, bases, is_genuine, attempts)


def _read(files: list[Path]) -> DataArrays:
    if len(files) == 1:
        batches = _read_archive(files[0])
    else:
        batches = [_parse(str(file), file.read_bytes) for file in files]
    longest = max(len(batch.labels) for batch in batches)
    for batch in batches:
        if len(batch.labels) < longest:
            raise InputError(
                f"{batch.origin} is truncated: it has {len(batch.labels):,} images where another "
                f"batch has {longest:,}."
            )
    *train, test = batches
    return DataArrays(
        np.concatenate([batch.images for batch in train]),
        np.concatenate([batch.labels for batch in train]),
        test.images,
        test.labels,
        caveat="" if _are_official(batches) else UNVERIFIED,
    )


def _are_official(batches: list[Batch]) -> bool:
    from torchvision.datasets import CIFAR10

    sums = dict(CIFAR10.train_list + CIFAR10.test_list)
    odd = [batch for name, batch in zip(BATCHES, batches, strict=True) if batch.md5 != sums[name]]
    if 0 < len(odd) < len(batches):
        raise InputError(f"{odd[0].origin} is damaged: it has the wrong checksum.")
    return not odd


def _read_archive(file: Path) -> list[Batch]:
    found = {}
    try:
        with tarfile.open(file, "r:gz") as archive:
            for member in archive:
                name = PurePosixPath(member.name).name.removesuffix(".bin")
                if name in BATCHES and (stream := archive.extractfile(member)):
                    found[name] = _parse(f"{member.name} in {file}", stream.read)
            # gzip checks its checksum only at the very end, which tarfile stops short of.
            assert archive.fileobj is not None
            while archive.fileobj.read(2**20):
                pass
    except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
        raise InputError(f"{file} is truncated or damaged ({error}).") from error
    if missing := [name for name in BATCHES if name not in found]:
        raise InputError(f"{file} lacks {', '.join(missing)}.")
    return [found[name] for name in BATCHES]


def _parse(origin: str, read: Callable[[], bytes]) -> Batch:
    try:
        content = read()
        if content[:1] < b"\x0a":  # The binary version opens with a label; no pickle does.
            rows = np.frombuffer(content, np.uint8).reshape(-1, 1 + _IMAGE_BYTES)
            pixels, labels = rows[:, 1:], rows[:, 0].astype(np.int64)
        else:
            entries = _InertUnpickler(io.BytesIO(content), encoding="bytes").load()
            entries = {os.fsdecode(key): value for key, value in entries.items()}
            pixels = np.frombuffer(entries["data"].content, np.uint8)
            labels = np.array(entries["labels"], np.int64)
        if labels.ndim != 1 or labels.min() < 0 or labels.max() > 9:
            raise ValueError("expected labels from 0 to 9")
        images = np.ascontiguousarray(pixels.reshape(len(labels), 3, 32, 32))
        return Batch(origin, _md5(content), images, labels)
    except Exception as error:  # A damaged pickle can fail in any way.
        raise InputError(f"{origin} is truncated, damaged or not CIFAR-10 ({error}).") from error


def _md5(content: bytes) -> str:
    return hashlib.md5(content, usedforsecurity=False).hexdigest()


class _PickledArray:
    """Stands in for NumPy's array and dtype, keeping only an array's bytes."""

    def __init__(self, *_: object) -> None:
        self.content = b""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if isinstance(state[-1], bytes):
            self.hold(state[-1], is_column_major=state[-2])

    def hold(self, content: bytes, is_column_major: bool) -> "_PickledArray":
        if is_column_major:
            content = np.frombuffer(content, np.uint8).reshape(_IMAGE_BYTES, -1).T.tobytes()
        self.content = content
        return self


class _InertUnpickler(pickle.Unpickler):
    """Reads a batch without importing or calling anything that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return _PickledArray
        # Copies saved again by Python 3, with protocols 5 and 2.
        if module.partition(".")[0] == "numpy" and name == "_frombuffer":
            return lambda content, _, __, order: _PickledArray().hold(content, order == "F")
        if (module, name) == ("_codecs", "encode"):
            return lambda text, _: text.encode("latin1")
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is never run")
