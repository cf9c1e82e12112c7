"""From a `dataset` value to arrays, and to a sentence that says what they are."""

import os
import zlib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import anchored
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.suffixes import DATA_SUFFIXES, JSON_LINES
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.cifar import MOMENTS, load_cifar
from airfl_lightning.data.class_names import BUILT_IN_CLASSES
from airfl_lightning.data.custom import read_imported, read_pair
from airfl_lightning.data.download import UnavailableError
from airfl_lightning.data.holdout import hold_out
from airfl_lightning.data.leaf import read_leaf
from airfl_lightning.data.mnist import IDX_DATASETS
from airfl_lightning.data.named_arrays import read_npz
from airfl_lightning.data.reading import Reading
from airfl_lightning.data.samples import assemble
from airfl_lightning.data.splits import Splits
from airfl_lightning.data.tables import read_table
from airfl_lightning.data.texts import read_texts

SAMPLE = "mnist-sample"
IN_MEMORY = "in-memory"
BUILT_IN = ("auto", "mnist", SAMPLE, "fashion-mnist", "cifar10")
SAMPLE_FILE = Path(__file__).parent / "sample" / "mnist-sample.npz"

_ATTEMPTS = 3
_REMEDY = "put the files there, name their folder with `dir`, or allow a download"


@dataclass(frozen=True)
class Loaded:
    """A data set, the `dataset` value that names it, and a sentence about it."""

    dataset: str
    title: str
    arrays: DataArrays
    remark: str = ""
    has_drawn_test_set: bool = False
    is_random: bool = False
    public_moments: tuple[NDArray, NDArray] | None = None

    @property
    def notice(self) -> str:
        """One sentence that tells the user what is used."""
        arrays = self.arrays
        task = "regression" if arrays.num_classes is None else f"{arrays.num_classes} classes"
        if arrays.is_multilabel:
            task = f"any of {arrays.train_targets.shape[1]} labels"
        sizes = f"{len(arrays.train_targets):,} training and {len(arrays.test_targets):,} test"
        guesses = arrays.layout.notes if arrays.layout else ()
        clauses = "".join(f"; {clause}" for clause in (arrays.caveat, *guesses) if clause)
        return f"Using {self.title} ({sizes} samples, {task}){self.remark}{clauses}."

    def noting(self, clause: str) -> "Loaded":
        """The same with one more clause in its notice."""
        return replace(self, remark=f"{self.remark}; {clause}" if clause else self.remark)


class Source:
    """Where the data comes from. The constructor checks the options and reads nothing."""

    def __init__(
        self,
        dataset: Any,
        folder: str | None,
        download: bool,
        arguments: dict[str, Any] | None,
        seed: int,
        validation: float | None = None,
        reading: Reading | None = None,
    ) -> None:
        if isinstance(dataset, os.PathLike):
            dataset = os.fspath(dataset)
        is_object = callable(dataset) or any(
            hasattr(dataset, n) for n in ("__getitem__", "__iter__")
        )
        self._given = dataset if is_object and not isinstance(dataset, str | bytes) else None
        if self._given is not None:
            dataset = IN_MEMORY
        elif not isinstance(dataset, str) or not (
            dataset in BUILT_IN or _is_file(dataset, folder) or _is_import_path(dataset)
        ):
            raise InputError(
                f"`dataset` must be one of {', '.join(BUILT_IN)}, an existing file or folder, "
                "or an import path such as module.Name or file.py:Name, "
                f"not {dataset!r}."
            )
        if arguments is not None and not isinstance(arguments, dict):
            raise InputError(f"`dataset_args` must be a mapping, not {arguments!r}.")
        is_data = dataset in (*BUILT_IN, IN_MEMORY) or _is_file(dataset, folder)
        if arguments and is_data and not _is_builder(self._given):
            raise InputError(
                f"`dataset_args` is for your own Dataset class or function; {dataset} "
                "takes no arguments."
            )
        self.reading = reading or Reading()
        if dataset in BUILT_IN:
            self.reading.allow(f"the built-in {dataset}")
        if folder is not None and not (isinstance(folder, str | os.PathLike) and folder):
            raise InputError(f"`dir` must be the path of a folder, not {folder!r}.")
        self.dataset = dataset
        self._folder_option = folder
        self._download = download
        self._arguments = arguments or {}
        self._seed = seed
        self._validation = validation

    def load(self) -> Loaded:
        """Read the data, downloading it if need be and allowed."""
        split_seed = self.reading.split_seed
        loaded = self._read(self._seed if split_seed is None else split_seed)
        if self._validation is None:
            return loaded
        if loaded.is_random and split_seed is None:
            _refuse_moving_test_set(loaded.arrays, self._read(self._seed + 1).arrays)
        rng = generator(self._seed, Stream.VALIDATION_SPLIT)
        arrays = hold_out(loaded.arrays, "validation", self._validation, rng)
        return replace(loaded, arrays=arrays).noting(
            "the test samples are held out of the training data by `validation`, and the real "
            "test set plays no part"
        )

    def _read(self, code_seed: int) -> Loaded:
        dataset = self.dataset
        if _is_builder(self._given):
            return _assembled(dataset, "the given Datasets", self._build(self._given, code_seed))
        if self._given is not None:
            splits = read_pair(self._given, code_seed, self.reading)
            unused = "`dir` has no effect on them" if self._folder_option else ""
            return _assembled(dataset, "the given Datasets", splits).noting(unused)
        if dataset == SAMPLE:
            return _sample()
        if dataset in BUILT_IN:
            try:
                return self._load_full("mnist" if dataset == "auto" else dataset)
            except UnavailableError as error:
                if dataset == "auto":
                    return replace(
                        _sample(), remark=f", because {error}; for the full set, {_REMEDY}"
                    )
                raise UnavailableError(f"`dataset` {dataset}: {error}; {_REMEDY}.") from error
        if _is_file(dataset, self._folder_option):
            return self._read_file(_locate(dataset, self._folder_option))
        return _assembled(anchored(dataset), anchored(dataset), self._build(dataset, code_seed))

    def _read_file(self, path: Path) -> Loaded:
        if os.path.isdir(path):
            from airfl_lightning.data.folders import read_folder

            splits = read_folder(path, self.reading)
        elif path.suffix.lower() == ".npz":
            splits = read_npz(path, self.reading)
        elif self.reading.text is not None:
            splits = read_texts(path, self.reading)
        elif path.suffix.lower() == ".json":
            splits = read_leaf(f"`dataset` {path}", [[path]], self.reading)
        elif path.suffix.lower() in JSON_LINES:
            raise InputError(f"`dataset` {path} is JSON Lines: name its key of text with `text`.")
        else:
            splits = read_table(path, self.reading)
        loaded = _assembled(str(path), str(path), splits)
        if self._folder_option and not path.is_relative_to(self._folder()):
            return loaded.noting("`dir` has no effect, since the data was found elsewhere")
        return loaded

    def _build(self, builder: Any, seed: int) -> Splits:
        return read_imported(
            builder,
            self._arguments,
            root=self._folder(),
            root_was_chosen=self._folder_option is not None,
            may_download=self._download,
            seed=seed,
            reading=self.reading,
        )

    def _load_full(self, dataset: str) -> Loaded:
        folder = self._folder()
        if dataset == "cifar10":
            arrays = load_cifar(folder, self._download, _ATTEMPTS)
            arrays = replace(arrays, facts={"class_names": BUILT_IN_CLASSES[dataset]})
            return Loaded(dataset, f"CIFAR-10 from {folder}", arrays, public_moments=MOMENTS)
        idx = IDX_DATASETS[dataset]
        attempts = 1 if self.dataset == "auto" else _ATTEMPTS  # It has the sample to go on with.
        arrays = idx.load(folder, self._download, attempts)
        arrays = replace(arrays, facts={"class_names": BUILT_IN_CLASSES[dataset]})
        return Loaded(dataset, f"full {idx.title} from {folder}", arrays)

    def _folder(self) -> Path:
        chosen = self._folder_option or os.environ.get("AIRFL_DATA_DIR")
        folder = Path(chosen or platformdirs.user_cache_dir("airfl-lightning"))
        folder = folder.expanduser().absolute()
        if os.path.exists(folder) and not (os.path.isdir(folder) and os.access(folder, os.X_OK)):
            option = "`dir`" if self._folder_option or not chosen else "AIRFL_DATA_DIR"
            raise InputError(f"{option} {folder} is not a folder that can be read.")
        return folder


def _assembled(dataset: str, title: str, splits: Splits) -> Loaded:
    origin, train, test, reading, notes, is_random, reread, facts = splits
    if reading.split_seed is not None and test is not None and not is_random:
        raise InputError(f"`split_seed` would have no effect: {origin} has its own test set.")
    # Not the run's seed: one run's test samples would be another's to tune on.
    arrays = assemble(origin, train, test, reading, reading.split_seed or 0, notes, reread)
    arrays = replace(arrays, facts={**facts, **arrays.facts})
    return Loaded(dataset, title, arrays, has_drawn_test_set=test is None, is_random=is_random)


def _refuse_moving_test_set(data: DataArrays, of_next_seed: DataArrays) -> None:
    """Refuse the same samples divided anew. Samples that are new for each seed leak nothing."""

    def checksum(inputs: NDArray) -> int:
        return sum(zlib.crc32(row.tobytes()) for row in inputs)

    (train, test), (next_train, next_test) = (
        (checksum(one.train_inputs), checksum(one.test_inputs)) for one in (data, of_next_seed)
    )
    if test != next_test and train + test == next_train + next_test:
        raise InputError(
            "`dataset` draws its test set anew for each seed, so `validation` would tune on "
            "samples that other seeds test on. Set `split_seed`, in the reported runs too."
        )


def _is_builder(given: Any) -> bool:
    return isinstance(given, type) or (callable(given) and not hasattr(given, "__getitem__"))


def _is_file(dataset: str, folder: str | None) -> bool:
    if dataset.lower().endswith(DATA_SUFFIXES):
        return True
    is_there = bool(dataset) and os.path.exists(_locate(dataset, folder))
    return is_there and not dataset.endswith(".py")


def _locate(dataset: str, folder: str | None) -> Path:
    """In the working folder, or else in the chosen one."""
    places = [dataset]
    if isinstance(folder, str | os.PathLike):
        places.append(os.path.join(folder, dataset))
    paths = [Path(os.path.expanduser(place)).absolute() for place in places]
    return next(filter(os.path.exists, paths), paths[0])


def _is_import_path(dataset: str) -> bool:
    module, _, name = dataset.rpartition(":" if ":" in dataset else ".")
    is_module = all(part.isidentifier() for part in module.split("."))
    return name.isidentifier() and (is_module or module.endswith(".py"))


@cache
def _sample() -> Loaded:
    arrays = _assembled(SAMPLE, "", read_npz(SAMPLE_FILE, Reading())).arrays
    arrays = replace(arrays, conventional_moments=IDX_DATASETS["mnist"].moments, layout=None)
    return Loaded(SAMPLE, "the embedded MNIST sample, not full MNIST", arrays)
