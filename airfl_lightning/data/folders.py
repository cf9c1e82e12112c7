"""Images in one folder for each class."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.reading import Reading
from airfl_lightning.data.samples import Samples, assemble

_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_TRAIN_NAMES = ("train", "training")
_TEST_NAMES = ("test", "testing", "val", "valid", "validation")


def read_folder(folder: Path, reading: Reading, seed: int) -> DataArrays:
    """Read `folder/CLASS/`, or `folder/train/CLASS/` and `folder/test/CLASS/`."""
    origin = f"`dataset` {folder}"
    reading.allow("a folder of images", "test_share", "image_size")
    try:
        inside = {child.name.lower(): child for child in _subfolders(folder)}
        train, test = (
            [inside[name] for name in names if name in inside][:1]
            for names in (_TRAIN_NAMES, _TEST_NAMES)
        )
        # "train" is also a class, beside "car".
        roots = train + test if train and (test or _subfolders(train[0])) else [folder]
        listings = [_listing(root) for root in roots]
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error}.") from error
    if new := {label for listing in listings for label in listing.values()} - {
        *listings[0].values()
    }:
        raise InputError(f"{roots[1]} has a class {min(new)!r} that {roots[0]} lacks.")
    images = _read_images([file for listing in listings for file in listing], reading.image_size)
    splits = [
        Samples(part, np.array(list(listing.values())))
        for part, listing in zip(np.split(images, [len(listings[0])]), listings, strict=False)
    ]
    notes = [f"the test set is {root.name}/" for root in roots[1:]]
    known = Reading("pixels", "first", test_share=reading.test_share)
    return assemble(origin, splits[0], splits[1] if notes else None, known, seed, notes)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__")))


def _listing(root: Path) -> dict[Path, str]:
    labels = {
        file: folder.name
        for folder in _subfolders(root)
        for file in sorted(folder.rglob("*"))
        if file.suffix.lower() in _SUFFIXES
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    }
    if not labels:
        raise InputError(
            f"`dataset` {root} must hold a folder of images for each class, as cat/1.png does."
        )
    return labels


def _read_images(files: list[Path], side: int | None) -> NDArray[np.uint8]:
    images: list[NDArray[np.uint8]] = []
    for file in files:
        image = _read_image(file, side)
        if not images:
            needed = 3 * len(files) * image.size  # The images, stacked, and split.
            require_memory(f"Reading {len(files):,} images", needed, "Lower `image_size`.")
        elif image.shape[1:] != images[0].shape[1:]:
            sizes = [" x ".join(map(str, one.shape[:0:-1])) for one in (image, images[0])]
            raise InputError(
                f"{file} is {sizes[0]} but {files[0]} is {sizes[1]}. "
                "Set `image_size` to bring all to one size."
            )
        images.append(image)
    shape = max(image.shape for image in images)  # Grey images among colour ones get 3 channels.
    return np.stack([np.broadcast_to(image, shape) for image in images])


def _read_image(file: Path, side: int | None) -> NDArray[np.uint8]:
    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{file} cannot be read as an image: {error}.") from error
    if image.mode.startswith(("I", "F")):
        raise InputError(f"{file} has more than 8 bits a pixel. Save such images in an .npz.")
    image = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
    if side is not None:
        image = ImageOps.fit(image, (side, side))
    return np.atleast_3d(np.array(image)).transpose(2, 0, 1)
