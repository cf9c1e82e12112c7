"""Images in one folder for each class."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import require_memory
from airfl_lightning.data.leaf import read_leaf
from airfl_lightning.data.names import tidy
from airfl_lightning.data.reading import Reading, some
from airfl_lightning.data.samples import Samples
from airfl_lightning.data.splits import TEST, TRAIN, Splits, named, refuse_unread, the_one

_SUFFIXES = (
    *(".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".ppm"),
    *(".tif", ".tiff", ".webp"),
)


def read_folder(folder: Path, reading: Reading) -> Splits:
    """Read `folder/CLASS/`, or `folder/train/CLASS/` and `folder/test/CLASS/`."""
    origin = f"`dataset` {folder}"
    if reading.label not in (None, 1, 2):
        raise InputError(f"`label` must be the level of {folder} that names classes: 1 or 2.")
    try:
        roots = _roots(origin, folder, reading)
        if not _subfolders(roots[0]) and _json_files(roots[0]):
            return read_leaf(origin, list(map(_json_files, roots)), reading)
        listings = [_listing(root, reading) for root in roots]
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error}.") from error
    reading.allow("a folder of images", "test_share", "split_seed", "image_size", "label")
    if new := set(listings[-1].values()) - set(listings[0].values()):
        raise InputError(f"{roots[1]} has a class {min(new)!r} that {roots[0]} lacks.")
    images = _read_images([file for listing in listings for file in listing], reading.image_size)
    splits = [
        Samples(part, np.array(list(listing.values())))
        for part, listing in zip(np.split(images, [len(listings[0])]), listings, strict=False)
    ]
    notes = [f"the test set is {root.name}/" for root in roots[1:]]
    known = replace(reading, input_kind="pixels", channel_axis="first")
    facts = {"image_size": reading.image_size} if reading.image_size else {}
    return Splits(origin, splits[0], splits[1] if notes else None, known, notes, facts=facts)


def _roots(origin: str, folder: Path, reading: Reading) -> list[Path]:
    """The folder of the training set, and then that of any test set."""
    names = [child.name for child in _subfolders(folder)]
    train, test = named(names, TRAIN), named(names, TEST)
    # Beside "car", "train" is a class, and so is "bullet train" beside "test tube".
    has_inside = train and (_subfolders(folder / train[0]) or _json_files(folder / train[0]))
    is_pair = train and test and (len(names) == 2 or train[0].casefold() in TRAIN)
    if not (has_inside or is_pair):
        return [folder]
    if not test:
        refuse_unread(origin, [name for name in names if name not in train], reading)
    roots = [folder / name for found in (train, test) if (name := the_one(origin, found))]
    # Unpacking seg_train.zip makes seg_train/seg_train.
    return [root / root.name if _subfolders(root) == [root / root.name] else root for root in roots]


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__")))


def _json_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*.json"))


def _listing(root: Path, reading: Reading) -> dict[Path, str]:
    """Each image's class."""
    outer = _subfolders(root)
    inner = [child for folder in outer for child in _subfolders(folder)]
    shared = [name for name, count in Counter(p.name for p in inner).items() if count > 1]
    if len(shared) > 1 and reading.label is None:
        raise InputError(
            f"`dataset` {root}: the classes could be {some([p.name for p in outer])}, or the "
            f"folders {some(shared)} inside them. Set `label` to their level, 1 or 2."
        )
    labels = {
        file: tidy(folder.name)
        for folder in (inner if reading.label == 2 else outer)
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
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    image = (_on_paper(image) if image.has_transparency_data else image).convert(mode)
    if side is not None:
        image = ImageOps.fit(image, (side, side))
    return np.atleast_3d(np.array(image)).transpose(2, 0, 1)


def _on_paper(image: Image.Image) -> Image.Image:
    """What shows on white; or on black, if it is drawn in white alone."""
    ink = image.convert("RGBA")
    pixels = np.array(ink)
    shown = pixels[pixels[..., 3] > 0, :3]
    paper = "black" if shown.size and shown.min() == 255 else "white"
    return Image.alpha_composite(Image.new("RGBA", ink.size, paper), ink)
