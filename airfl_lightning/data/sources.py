"""From a `dataset` value to arrays, and to a sentence that says what they are."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import platformdirs

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import anchored
from airfl_lightning.data import cache, cifar, custom, holdout
from airfl_lightning.data.arrays import DataArrays
from airfl_lightning.data.download import UnavailableError
from airfl_lightning.data.mnist import IDX_DATASETS

SAMPLE = "mnist-sample"
IN_MEMORY = "in-memory"
BUILT_IN = ("auto", "mnist", SAMPLE, "fashion-mnist", "cifar10")
SAMPLE_FILE = Path(__file__).parent / "sample" / "mnist-sample.npz"

_REMEDY = "put the files there, name their folder with `dir`, or allow a download"


@dataclass(frozen=True)
class Loaded:
    """A data set, the `dataset` value that names it, and a sentence about it."""

    dataset: str
    title: str
    arrays: DataArrays
    remark: str = ""

    @property
    def notice(self) -> str:
        """One sentence that tells the user what is used."""
        arrays = self.arrays
        task = "regression" if arrays.num_classes is None else f"{arrays.num_classes} classes"
        sizes = f"{len(arrays.train_targets):,} training and {len(arrays.test_targets):,} test"
        caveat = arrays.caveat and f"; {arrays.caveat}"
        return f"Using {self.title} ({sizes} samples, {task}){self.remark}{caveat}."


class Source:
    """Where the data comes from. The constructor checks the options and reads nothing."""

    def __init__(
        self,
        dataset: str,
        folder: str | None,
        download: bool,
        arguments: dict[str, Any] | None,
        seed: int,
        validation: float | None = None,
    ) -> None:
        if isinstance(dataset, os.PathLike):
            dataset = os.fspath(dataset)
        if not isinstance(dataset, str) or not (
            dataset in BUILT_IN or _is_npz(dataset) or _is_import_path(dataset)
        ):
            raise InputError(
                f"`dataset` must be one of {', '.join(BUILT_IN)}, an .npz file, or an import "
                f"path such as module.Name or file.py:Name, not {dataset!r}."
            )
        if arguments is not None and not isinstance(arguments, dict):
            raise InputError(f"`dataset_args` must be a mapping, not {arguments!r}.")
        if arguments and (dataset in BUILT_IN or _is_npz(dataset)):
            raise InputError(
                f"`dataset_args` is for your own Dataset class or function; {dataset} "
                "takes no arguments."
            )
        if folder is not None and not (isinstance(folder, str | os.PathLike) and folder):
            raise InputError(f"`dir` must be the path of a folder, not {folder!r}.")
        self.dataset = dataset
        self.pair: tuple[Any, Any] | None = None
        self._folder_option = folder
        self._download = download
        self._arguments = arguments or {}
        self._seed = seed
        self._validation = validation

    def load(self) -> Loaded:
        """Read the data, downloading it if need be and allowed."""
        loaded = self._read()
        if self._validation is None:
            return loaded
        return replace(
            loaded,
            arrays=holdout.for_validation(loaded.arrays, self._validation, self._seed),
            remark=f"{loaded.remark}; the test samples are held out of the training data by "
            "`validation`, and the real test set plays no part",
        )

    def _read(self) -> Loaded:
        dataset = self.dataset
        if self.pair is not None:
            return Loaded(dataset, "the given Datasets", custom.read_pair(self.pair, self._seed))
        if dataset == SAMPLE:
            return _sample("")
        if dataset in BUILT_IN:
            try:
                return self._load_full("mnist" if dataset == "auto" else dataset)
            except UnavailableError as error:
                if dataset == "auto":
                    return _sample(f", because {error}; for the full set, {_REMEDY}")
                raise UnavailableError(f"`dataset` {dataset}: {error}; {_REMEDY}.") from error
        if _is_npz(dataset):
            file = Path(dataset).expanduser().absolute()
            return Loaded(str(file), str(file), custom.read_npz(file))
        arrays = custom.read_imported(
            dataset,
            self._arguments,
            root=self._folder(),
            root_was_chosen=self._folder_option is not None,
            may_download=self._download,
            seed=self._seed,
        )
        return Loaded(anchored(dataset), anchored(dataset), arrays)

    def _load_full(self, dataset: str) -> Loaded:
        folder = self._folder()
        if dataset == "cifar10":
            return Loaded(dataset, f"CIFAR-10 from {folder}", cifar.load(folder, self._download))
        idx = IDX_DATASETS[dataset]
        return Loaded(dataset, f"full {idx.title} from {folder}", idx.load(folder, self._download))

    def _folder(self) -> Path:
        chosen = self._folder_option or os.environ.get("AIRFL_DATA_DIR")
        folder = Path(chosen or platformdirs.user_cache_dir("airfl-lightning"))
        folder = folder.expanduser().absolute()
        if os.path.exists(folder) and not (os.path.isdir(folder) and os.access(folder, os.X_OK)):
            option = "`dir`" if self._folder_option or not chosen else "AIRFL_DATA_DIR"
            raise InputError(f"{option} {folder} is not a folder that can be read.")
        return folder


def _is_npz(dataset: str) -> bool:
    return dataset.lower().endswith(".npz")


def _is_import_path(dataset: str) -> bool:
    module, _, name = dataset.rpartition(":" if ":" in dataset else ".")
    is_module = all(part.isidentifier() for part in module.split("."))
    return name.isidentifier() and (is_module or module.endswith(".py"))


def _sample(remark: str) -> Loaded:
    def read() -> DataArrays:
        moments = IDX_DATASETS["mnist"].moments
        return replace(custom.read_npz(SAMPLE_FILE), conventional_moments=moments)

    arrays = cache.read_once(SAMPLE, [SAMPLE_FILE], read)
    return Loaded(SAMPLE, "the embedded MNIST sample, not full MNIST", arrays, remark)
