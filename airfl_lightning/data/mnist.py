"""MNIST and Fashion-MNIST: finding, verifying, reading and fetching their four IDX files.

The two share file names and shapes, and copies are often repacked, so a file is known by the
checksum of its unpacked contents alone.
"""

import gzip
import hashlib
import io
import os
import zlib
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.download import FetchError, UnavailableError, fetch, locked, mirrors

FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_MAX_BYTES = 2**26
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error)


@dataclass(frozen=True)
class IdxDataset:
    """A data set in MNIST's format.

    Attributes:
        name: Its `dataset` value.
        title: Its name in messages.
        torchvision_name: Its class in torchvision, which is also its folder.
        mirror_variable: The environment variable that replaces its mirrors.
        moments: The customary mean and standard deviation of its pixels.
        sha256: The unpacked files' checksums, in the order of `FILES`.
    """

    name: str
    title: str
    torchvision_name: str
    mirror_variable: str
    moments: tuple[float, float]
    sha256: tuple[str, ...]

    def load(self, folder: Path, may_download: bool, attempts: int = 1) -> DataArrays:
        """Read the copy in `folder`, fetching any missing file into torchvision's layout."""
        found = self._find(folder)
        if len(found) < len(FILES):
            # A damaged or foreign part is an error, not a reason to download or fall back.
            for name, path in found.items():
                self._read(name, path)
            try:
                if not may_download:
                    raise FetchError("`download` is false")
                self._download(folder, attempts)
            except FetchError as error:
                found = self._find(folder)
                if missing := ", ".join(name for name in FILES if name not in found):
                    raise UnavailableError(
                        f"{folder} lacks {self.title}'s files {missing} (raw or .gz) and {error}"
                    ) from error
            found = self._find(folder)
        train_x, train_y, test_x, test_y = (self._read(name, found[name]) for name in FILES)
        return DataArrays(
            train_x[:, None],
            train_y.astype(np.int64),
            test_x[:, None],
            test_y.astype(np.int64),
            self.moments,
        )

    def _find(self, folder: Path) -> dict[str, Path]:
        own = folder / self.torchvision_name
        places = (own / "raw", own, folder / self.name, folder / "raw", folder)
        found = {}
        for name in FILES:
            candidates = (
                place / (spelling + suffix)
                for place in places
                for spelling in (name, name.replace("-idx", ".idx"))
                for suffix in ("", ".gz")
            )
            if path := next(filter(os.path.isfile, candidates), None):
                found[name] = path
        return found

    def _read(self, name: str, path: Path) -> NDArray[np.uint8]:
        advice = "Replace it, or delete it to have it downloaded."
        try:
            packed = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
        try:
            content, digest = _unpack(packed)
        except _UNPACKING_ERRORS as error:
            raise InputError(f"{path} is truncated or damaged ({error}). {advice}") from error
        position = FILES.index(name)
        if digest != self.sha256[position]:
            for other in IDX_DATASETS.values():
                if digest == other.sha256[position]:
                    raise InputError(
                        f"{path} belongs to {other.title}, not {self.title}. Use "
                        f"`dataset` {other.name}, or another `dir` for {self.title}."
                    )
            raise InputError(
                f"{path} is truncated, damaged or not from {self.title}: its "
                f"{len(content):,} bytes have the wrong checksum. {advice}"
            )
        shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
        return np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape.tolist())

    def _download(self, folder: Path, attempts: int) -> None:
        from torchvision import datasets

        raw = folder / self.torchvision_name / "raw"
        bases = mirrors(self.mirror_variable, getattr(datasets, self.torchvision_name).mirrors)
        with locked(raw):
            found = self._find(folder)
            for name, digest in zip(FILES, self.sha256, strict=True):
                if name not in found:
                    fetch(raw / f"{name}.gz", bases, partial(_unpacks_to, digest), attempts)


@lru_cache(len(FILES))  # Each trial of a study reads the same files.
def _unpack(content: bytes) -> tuple[bytes, str]:
    """A file's unpacked contents, and their SHA-256."""
    # By content, not by suffix: browsers unpack a download and keep its name.
    if content.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            content = file.read(_MAX_BYTES)
    return content, hashlib.sha256(content).hexdigest()


def _unpacks_to(digest: str, content: bytes) -> bool:
    try:
        return _unpack(content)[1] == digest
    except _UNPACKING_ERRORS:
        return False


IDX_DATASETS = {
    "mnist": IdxDataset(
        name="mnist",
        title="MNIST",
        torchvision_name="MNIST",
        mirror_variable="AIRFL_MNIST_MIRROR",
        moments=(0.1307, 0.3081),
        sha256=(
            "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
            "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
            "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
            "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
        ),
    ),
    "fashion-mnist": IdxDataset(
        name="fashion-mnist",
        title="Fashion-MNIST",
        torchvision_name="FashionMNIST",
        mirror_variable="AIRFL_FASHION_MNIST_MIRROR",
        moments=(0.2860, 0.3530),
        sha256=(
            "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
            "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
            "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
            "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
        ),
    ),
}
