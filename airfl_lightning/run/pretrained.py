"""What a pretrained network asks of the data, so that its base is named only once."""

import zlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData
from airfl_lightning.data.hub import load_tokenizer, loading, model_folder
from airfl_lightning.options import Options, naming_flags
from airfl_lightning.options.fingerprints import changed

_FOR_TEXT = ("text_classifier", "language_model")
_FOR_IMAGES = "image_classifier"
_TOKENIZER_FILES = ("*token*.json", "vocab.json", "vocab.txt", "merges.txt", "*.model")
_MODEL_FILES = ("config.json", "model*.safetensors")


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
    """By option, checksums of the files of the base, or of the tokenizer of a user's network."""
    patterns: tuple[str, ...]
    if options.get("model.network") in (*_FOR_TEXT, _FOR_IMAGES):
        option, patterns = "model.network.base", _TOKENIZER_FILES + _MODEL_FILES
    elif options.get("data.tokenizer"):
        option, patterns = "data.tokenizer", _TOKENIZER_FILES
    else:
        return {}
    with naming_flags(options), loading(option, options[option]):
        folder, crc = model_folder(option, options[option]), 0
        if option == "model.network.base" and not any(folder.glob("model*.safetensors")):
            patterns += ("pytorch_model*.bin",)  # The libraries read these only then.
        for file in sorted({file for pattern in patterns for file in folder.glob(pattern)}):
            with file.open("rb") as stream:
                while chunk := stream.read(2**22):
                    crc = zlib.crc32(chunk, crc)
    return {option: f"{crc:08x}"}


def require_same_files(options: Options, fingerprints: Mapping[str, str]) -> None:
    """The same weights give other outputs under another config or vocabulary."""
    for option in changed(fingerprints, base_contents(options)):
        raise InputError(
            f"The run was trained on another base: the weights, config or tokenizer of --{option} "
            f"{options[option]} have changed since. Put the run's files back."
        )


def fit_to_data(options: Options, network: Any, length: int, classes: list[str]) -> None:
    """Check the texts' length, and put a head's rows in the order of the classes that they name."""
    if options.get("model.network") not in _FOR_TEXT:
        return
    config = network.config
    if 0 < (most := getattr(config, "max_position_embeddings", None) or 0) < length:
        raise InputError(f"`base` has {most:,} positions, so set `max_tokens` to that or less.")
    if not classes:
        return
    rows = {name.casefold(): row for row, name in config.id2label.items()}
    order = [rows.get(name.casefold()) for name in classes]
    if set(order) == set(range(len(classes))):
        layers = (layer for layer in network.modules() if isinstance(layer, nn.Linear))
        *_, last = (n for n in layers if n.weight.requires_grad and n.out_features == len(order))
        for weight in last.parameters():
            weight.data = weight.data[order]
    config.id2label = dict(enumerate(classes))
    config.label2id = {name: row for row, name in enumerate(classes)}


def check_pixels(options: Options, data: FederatedData) -> None:
    """Refuse images that would be normalised twice."""
    if options.get("model.network") == _FOR_IMAGES:
        images = data.examples(64)
        if not (isinstance(images, Tensor) and images.min() >= 0 and images.max() <= 1):
            raise InputError(
                f"`network` {_FOR_IMAGES} normalises the images itself, so they must be bytes or "
                "lie between 0 and 1. Leave any Normalize out, or set `input_kind` to pixels."
            )
