"""A run's or study's copy of the user's source files, with the versions of the packages."""

import hashlib
import os
import platform
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib import metadata
from importlib.machinery import all_suffixes
from pathlib import Path, PureWindowsPath
from typing import Any, Literal, Self

from pydantic import BaseModel, ValidationError

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import WriteError, atomic_write, write_text
from airfl_lightning.core.imports import absolute_path
from airfl_lightning.core.redirection import Redirection, redirected
from airfl_lightning.core.version import __version__
from airfl_lightning.options import Options
from airfl_lightning.options.fingerprints import has_same_code
from airfl_lightning.options.own_sources import Sources
from airfl_lightning.options.signatures import Argument
from airfl_lightning.run.folder import SOURCE_COPY, RunFolder

_RECORD = "record.json"
# Those of our own dependencies that compute or read numbers.
_PACKAGES = (
    *("torch", "torchvision", "torchmetrics", "pytorch-lightning", "numpy", "scipy", "numba"),
    *("cvxpy", "clarabel", "pandas", "pillow", "h5py"),
)


class Record(BaseModel):
    """`record.json`.

    Attributes:
        root: The folder that the copy stands for, on the machine that made it.
        versions: Of Python and the packages.
        checksums: Of each file, by its path in the copy.
        files: As in `Redirection`, with paths in the copy.
        modules: The same.
    """

    format_version: Literal[1] = 1
    root: str = ""
    versions: dict[str, str] = {}
    checksums: dict[str, str] = {}
    files: dict[str, tuple[str, str]] = {}
    modules: dict[str, str] = {}


@dataclass(frozen=True)
class SourceCopy:
    """The folder that holds the copy. An earlier release's run has none, which reads as empty."""

    path: Path

    @classmethod
    def of(cls, folder: Path) -> Self:
        """That of a run or a study. A trial has its study's."""
        return cls((RunFolder(folder).study or folder) / SOURCE_COPY)

    def keep(self, sources: Sources) -> None:
        """Add these files, or their new contents. What a study's earlier trials ran stays."""
        earlier = Record()
        with suppress(InputError):  # A damaged one is replaced.
            earlier = self._record()
        root, name = self._names({*sources.contents, *sources.modules.values()}, earlier.root)
        try:
            self._inside(_RECORD).parent.mkdir(exist_ok=True)
            for file, source in sources.contents.items():
                if not _holds(copy := self._inside(name[file]), _checksum(source)):
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    with atomic_write(copy) as stream:
                        stream.write(source)
        except OSError as error:
            raise WriteError(f"Cannot write in {self.path}: {error.strerror}.") from error
        checksums = {name[file]: _checksum(text) for file, text in sources.contents.items()}
        record = Record(
            root=root,
            # A later launch may have nothing left to run, so the first one's versions stay.
            versions=_versions(sources.libraries) | earlier.versions,
            checksums=earlier.checksums | checksums,
            files=earlier.files | {k: (was, name[f]) for k, (was, f) in sources.files.items()},
            modules=earlier.modules | {k: name[place] for k, place in sources.modules.items()},
        )
        if record != earlier:
            write_text(self.path / _RECORD, record.model_dump_json(indent=2) + "\n")

    def _names(self, places: set[Path], root: str) -> tuple[str, dict[Path, str]]:
        """Files lie as they did below the folder that they share, so no two get one name."""
        here = self.path.resolve()
        names = {p: p.relative_to(here).as_posix() for p in places if p.is_relative_to(here)}
        others = places - names.keys()
        above = [set(place.parents) for place in others] or [set()]
        shared = max(set.intersection(*above), key=lambda one: len(one.parts), default=Path())
        root, prefix = root or (str(shared) if others else ""), Path()
        if all(place.is_relative_to(root) for place in others):
            shared = Path(root)
        else:  # A later launch has files from elsewhere.
            prefix = Path(_checksum(bytes(shared))[:8])
        skipped = max(len(shared.parts), 1)
        return root, names | {p: prefix.joinpath(*p.parts[skipped:]).as_posix() for p in others}

    def verified(self) -> Record:
        """The record, if the folder holds exactly the code that it lists. Runs none of it."""
        record = self._record()
        faults = [
            f"{name} {'has been edited' if (self.path / name).exists() else 'is missing'}"
            for name, checksum in record.checksums.items()
            if not _holds(self._inside(name), checksum)
        ]
        for file in sorted(self.path.rglob("*")):
            name = file.relative_to(self.path).as_posix()
            # `._name` is what macOS adds to an archive, and nothing can import it.
            is_code = name.endswith(tuple(all_suffixes())) and not file.name.startswith("._")
            if (is_code or file.is_symlink()) and name not in record.checksums:
                faults.append(f"{name} is not in {_RECORD}")
        if faults:
            raise InputError(
                f"{self.path} is not the code that was recorded: {'; '.join(faults)}. "
                "Copy the folder again."
            )
        return record

    def in_use(self) -> AbstractContextManager[None]:
        """Import the user's code from here. Only for a folder that the user trusts."""
        record, root = self.verified(), self.path.resolve()
        files = {text: (was, str(root / name)) for text, (was, name) in record.files.items()}
        modules = {module: str(root / name) for module, name in record.modules.items()}
        return redirected(Redirection(files, modules))

    @contextmanager
    def offered(self) -> Iterator[None]:
        """Have an error about missing or edited code say that the folder has a copy."""
        try:
            yield
        except InputError as error:
            signs = ("FileNotFoundError", "ModuleNotFoundError", "add --accept_edits")
            if any(sign in str(error) for sign in signs) and any(self.path.rglob("*.py")):
                advice = f"To use the copy of the code in {self.path}, read it and add --trust_code"
                error.args = (f"{error}\n{advice}.",)
            raise

    def _record(self) -> Record:
        file = self._inside(_RECORD)
        try:
            record = Record.model_validate_json(file.read_bytes()) if file.is_file() else Record()
        except (OSError, ValidationError) as error:
            raise InputError(
                f"{file} is damaged, or from a later release. Copy it again, or upgrade."
            ) from error
        named = [*(name for _, name in record.files.values()), *record.modules.values()]
        for name in (*record.checksums, *named):
            self._inside(name)
            is_folder = not name.endswith(".py") and name in record.modules.values()
            if not (is_folder or name in record.checksums):
                raise InputError(f"{file} is damaged: it has no checksum of {name}.")
        return record

    def _inside(self, name: str) -> Path:
        """Refuses a name or a link that leads elsewhere."""
        spelt, place = PureWindowsPath(name), self.path.parent.resolve() / self.path.name / name
        is_plain = name.isprintable() and not spelt.anchor and ".." not in spelt.parts
        if not is_plain or Path(os.path.realpath(place)) != place:
            raise InputError(f"{name!r} in {self.path} is a link, or leads out of that folder.")
        return self.path / name


def code_to_resume(
    layers: Sequence[Mapping[str, Any]], trust_code: bool
) -> AbstractContextManager[None]:
    """The copy in the `--out` of a resumed run if it is trusted, and else the originals."""
    given = {name: value for layer in layers for name, value in layer.items()}
    if given.get("out") and Argument(bool).convert("resume", given.get("resume", False)):
        copy = SourceCopy.of(absolute_path(str(given["out"])))
        return copy.in_use() if trust_code else copy.offered()
    if trust_code:
        raise InputError("--trust_code needs --resume and --out. To run it anew: airfl replay.")
    return nullcontext()


def recorded_code(
    folder: RunFolder, options: Options, fingerprints: Mapping[str, str], trust_code: bool
) -> AbstractContextManager[None]:
    """The originals, unless the folder is trusted and they are gone or edited: then the copy."""
    if not trust_code or has_same_code(fingerprints, options):
        return nullcontext()
    return SourceCopy.of(folder.path).in_use()


def installed_version(package: str) -> str | None:
    """Of a package, of this one, or of `python`."""
    own = {"airfl-lightning": __version__, "python": platform.python_version()}
    with suppress(metadata.PackageNotFoundError, ValueError):
        return own.get(package) or metadata.version(package)
    return None


def _versions(modules: Collection[str]) -> dict[str, str]:
    ours = {"airfl_lightning", "pytorch_lightning", *_PACKAGES, *sys.stdlib_module_names}
    others = sorted(set(modules) - ours)
    packages_of = metadata.packages_distributions() if others else {}  # It reads every package.
    names = ["airfl-lightning", "python", *_PACKAGES]
    names += [package for module in others for package in packages_of.get(module, ())]
    return {name: version for name in names if (version := installed_version(name))}


def _holds(file: Path, checksum: str) -> bool:
    return os.access(file, os.R_OK) and file.is_file() and _checksum(file.read_bytes()) == checksum


def _checksum(source: bytes) -> str:
    # Git may change the ends of lines on the way, which Python does not see.
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()
