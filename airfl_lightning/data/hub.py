"""Finding a pretrained model's files, on the Hugging Face Hub or in a folder, and its tokenizer."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.core.files import located
from airfl_lightning.core.memory import ran_out_of_memory

# Settings, vocabularies and weights, but no code and no pickles.
_FILES = ["*.json", "*.txt", "*.model", "model*.safetensors"]


@contextmanager
def loading(argument: str, name: str) -> Iterator[None]:
    """Turn whatever the libraries raise inside into one message."""
    try:
        yield
    except AirflError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"`{argument}` {name} needs the package {error.name}. Install the extra, in the "
            'clone: pip install ".[pretrained]"'
        ) from error
    except Exception as error:  # They have no common base, and a file can be damaged in any way.
        if ran_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0].replace("`", "")
        if "trust_remote_code" in str(error):
            cause = "It needs code of its own, which is never run."
        raise InputError(
            f"`{argument}` {name} cannot be loaded ({type(error).__name__}). {cause}"
        ) from error


def model_folder(argument: str, name: str) -> Path:
    """The folder of this name, or else the hub's model in the local cache."""
    if os.path.isdir(folder := located(name)):
        return Path(folder)
    from huggingface_hub import errors

    try:
        return _downloaded(name)
    except (errors.HFValidationError, errors.RepositoryNotFoundError) as error:
        raise InputError(
            f"`{argument}` {name} is neither a folder nor a model that the Hugging Face Hub "
            "offers you. Names there look like distilbert/distilgpt2."
        ) from error
    except (errors.LocalEntryNotFoundError, errors.HfHubHTTPError) as error:
        raise InputError(
            f"`{argument}` {name} is not a folder, is not in the cache, and could not be had from "
            "the Hugging Face Hub. Check the name and the network, or give a model's folder."
        ) from error


@cache
def _downloaded(name: str) -> Path:
    from huggingface_hub import snapshot_download

    # Without a network this fails at once, where from_pretrained retries each file for long.
    return Path(snapshot_download(name, allow_patterns=_FILES, ignore_patterns="*/*"))


def load_tokenizer(name: str, argument: str = "tokenizer") -> Any:
    """The model's own tokenizer. It pads on the right, with its end token if it has no other."""
    with loading(argument, name):
        folder = model_folder(argument, name)
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(
            folder, trust_remote_code=False, padding_side="right"
        )
    if len(tokenizer) <= len(tokenizer.all_special_tokens):  # What a config alone gives.
        raise InputError(f"`{argument}` {name} has no tokenizer. Save one into its folder.")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return tokenizer
