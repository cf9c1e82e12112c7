"""What a pretrained network asks of the data, so that its base is named only once."""

import zlib
from typing import Any

from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.data.hub import load_tokenizer, located, model_folder
from airfl_lightning.options import Options

_FOR_TEXT = ("text_classifier", "language_model")
_FOR_IMAGES = "image_classifier"


def with_absolute_folders(options: Options) -> Options:
    """So that the saved config replays from any folder."""
    is_pretrained = options.get("model.network") in (*_FOR_TEXT, _FOR_IMAGES)
    names = ["data.tokenizer", *["model.network.base"] * is_pretrained]
    return options | {name: located(options[name]) for name in names if options.get(name)}


def data_arguments(options: Options) -> dict[str, Any]:
    """The arguments of `FederatedData` that follow from the network."""
    network = options.get("model.network")
    if network == _FOR_IMAGES:
        if not options["data.standardise"]:
            raise InputError(
                f"`standardise` false would have no effect: `network` {network} normalises the "
                "images as in its pretraining."
            )
        return {"standardise": False}
    if network not in _FOR_TEXT:
        return {}
    if options["data.text"] is None:
        raise InputError(f"`network` {network} needs a file as `dataset`, and its column `text`.")
    if network == "text_classifier" and options["data.label"] is None:
        raise InputError(f"`network` {network} needs the column of labels: name it with `label`.")
    if network == "language_model" and options["data.label"] is not None:
        raise InputError(f"`label` would have no effect: `network` {network} predicts the text.")
    if options["data.tokenizer"] is not None:
        raise InputError(f"`tokenizer` is for your own network: {network} uses that of its `base`.")
    load_tokenizer(options["model.network.base"], "base")  # So that a fault names this option.
    return {"tokenizer": options["model.network.base"]}


def base_contents(options: Options) -> dict[str, str]:
    """A checksum of the base's weights, by which a study tells that they have been replaced."""
    if options.get("model.network") not in (*_FOR_TEXT, _FOR_IMAGES):
        return {}
    folder, crc = model_folder("base", options["model.network.base"]), 0
    for file in sorted([*folder.glob("*.safetensors"), *folder.glob("pytorch_model*.bin")]):
        with file.open("rb") as stream:
            while chunk := stream.read(2**22):
                crc = zlib.crc32(chunk, crc)
    return {"model.network.base": f"{crc:08x}"}


def check_pixels(options: Options, data: FederatedData) -> None:
    """Refuse images that would be normalised twice."""
    if options.get("model.network") == _FOR_IMAGES:
        images = data.examples(64)
        if not (isinstance(images, Tensor) and images.min() >= 0 and images.max() <= 1):
            raise InputError(
                f"`network` {_FOR_IMAGES} normalises the images itself, so they must be bytes or "
                "lie between 0 and 1. Leave any Normalize out, or set `input_kind` to pixels."
            )
