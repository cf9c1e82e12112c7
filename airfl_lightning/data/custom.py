"""A user's own data, from an .npz file, from Datasets, or from code that builds them."""

import inspect
import math
import random
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.core.memory import ran_out_of_memory, require_memory
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.data import download
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.items import ItemReader, is_array_pair, to_array
from airfl_lightning.data.reading import GENERAL, Reading, listed
from airfl_lightning.data.samples import Samples, assemble

KEYS = ("x_train", "y_train", "x_test", "y_test")
_GUESS_ALL = Reading()
_DAMAGE = (
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # In an array's header.
    *(EOFError, RuntimeError, zipfile.BadZipFile, zlib.error),
)


def read_npz(file: Path, reading: Reading = _GUESS_ALL, seed: int = 0) -> DataArrays:
    """Read the arrays named in `KEYS`, of which the last two are optional. Nothing is unpickled."""
    origin, wanted = f"`dataset` {file}", (*KEYS, str(reading.user))
    try:
        with zipfile.ZipFile(file) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            arrays = {
                key: _read_member(origin, archive, member) if key in wanted else np.empty(0)
                for key, member in members.items()
            }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(f"{origin} is not a whole .npz file of plain arrays: {error}.") from error
    return _from_arrays(origin, arrays, reading, seed)


def read_pair(pair: Any, seed: int, reading: Reading = _GUESS_ALL) -> DataArrays:
    """Read every item of a (train, test) pair, or of whatever else a function may return."""
    with _users_code("`dataset`", seed):
        return _read_given("`dataset`", pair, reading, seed)


def read_imported(
    path: str | Callable[..., Any],
    arguments: dict[str, Any],
    *,
    root: Path,
    root_was_chosen: bool,
    may_download: bool,
    seed: int,
    reading: Reading = _GUESS_ALL,
) -> DataArrays:
    """Build and read the Datasets of a class or function.

    One with a `train` parameter is called with True and with False; any other is called once.
    It gets `arguments`, and `root` and `download` if it has such parameters. A default of its own
    for `root` gives way only to a folder that the user chose.
    """
    origin = f"`dataset` {getattr(path, '__name__', path)}"
    with _users_code(origin, seed), ExitStack() as held:
        build = import_object("`dataset`", path) if isinstance(path, str) else path
        if not callable(build):
            raise InputError(f"{origin} is not a class or function.")
        if "train" in arguments:
            raise InputError("`dataset_args` must not set train: both splits are read.")
        parameters = inspect.signature(build).parameters
        keywords: dict[str, Any] = {}
        if "root" in parameters and (
            root_was_chosen or parameters["root"].default is inspect.Parameter.empty
        ):
            keywords["root"] = str(root)
        if "download" in parameters:
            keywords["download"] = may_download
        keywords |= arguments
        if keywords.get("download") and not may_download:
            raise InputError("`dataset_args` asks for a download, but `download` is false.")
        if keywords.get("download") and "root" in keywords:
            # torchvision's downloads take no lock. A read-only folder needs none.
            with suppress(download.FetchError):
                held.enter_context(download.locked(Path(keywords["root"]).expanduser()))
        if "train" in parameters:
            given = {"train": build(train=True, **keywords), "test": build(train=False, **keywords)}
        else:
            given = build(**keywords)
        data = _read_given(origin, given, reading, seed)
    if root_was_chosen and keywords.get("root") != str(root):
        note = "`dir` has no effect, since it goes only to a root argument that is not set"
        return replace(data, caveat="; ".join(filter(None, [data.caveat, note])))
    return data


@contextmanager
def _users_code(origin: str, seed: int) -> Iterator[None]:
    # Random splits and transforms draw from the global generators. Seeding those for the while
    # gives every rank and every resumed run the same data.
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.get_rng_state()
    number = integer_seed(seed, Stream.SYNTHETIC_DATA)
    random.seed(number)
    np.random.seed(number % 2**32)
    torch.default_generator.manual_seed(number)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The user's code can fail in any way.
        if ran_out_of_memory(error):
            raise
        raise InputError(f"{origin}: {type(error).__name__}: {error}") from error
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)


def _read_given(origin: str, given: Any, reading: Reading, seed: int) -> DataArrays:
    if isinstance(given, Mapping) and "x_train" in given:
        return _from_arrays(origin, {k: to_array(v) for k, v in given.items()}, reading, seed)
    if isinstance(given, Mapping) and "train" in given:
        name = next((name for name in ("test", "validation", "val") if name in given), None)
        splits = [given["train"], given[name]] if name else [given["train"]]
    elif isinstance(given, tuple | list) and len(given) == 2 and not is_array_pair(given):
        splits = list(given)
    else:
        splits = [given]
    reader = ItemReader(reading)
    train = reader.read(f"{origin}: the training set", splits[0])
    test = reader.read(f"{origin}: the test set", splits[1]) if splits[1:] else None
    return assemble(origin, train, test, reading, seed, reader.notes)


def _from_arrays(
    origin: str, arrays: dict[str, NDArray], reading: Reading, seed: int
) -> DataArrays:
    reading.allow("arrays", *GENERAL, "user")
    has_test = any(key in arrays for key in KEYS[2:])
    user = [str(key) for key in listed(reading.user)]
    if missing := [key for key in [*KEYS[: 4 if has_test else 2], *user] if key not in arrays]:
        raise InputError(
            f"{origin} lacks {', '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}."
        )
    train = Samples(*(arrays[key] for key in [*KEYS[:2], *user]))
    test = Samples(arrays["x_test"], arrays["y_test"]) if has_test else None
    return assemble(origin, train, test, reading, seed)


def _read_member(origin: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray:
    with archive.open(member) as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read = getattr(np.lib.format, f"read_array_header_{1 if is_first_version else 2}_0")
        shape, _, dtype = read(stream)
    name, size = f"{origin}: {member.filename}", math.prod(shape) * dtype.itemsize
    limits.ARRAY_BYTES.check(name, size)
    if size > member.file_size and not dtype.hasobject:
        raise InputError(f"{name} claims the shape {shape}, but has {member.file_size:,} bytes.")
    require_memory(name, size, "Use fewer samples.")
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
