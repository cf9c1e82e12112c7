"""Finding the source files of the user's own that some options need."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airfl_lightning.core.imports import anchored, own_module, source_of, source_path, split_path
from airfl_lightning.options.imported_code import modules_imported

# A run loads these only if its options need them. torchmetrics loads the top of transformers.
_OPTIONAL = ("sionna", "transformers.modeling_utils", "peft", "timm")


@dataclass
class Sources:
    """Python files, by their absolute paths.

    Attributes:
        contents: What each holds.
        files: For each `file.py` as an option spells it, how a config spells it, and the file.
        modules: For each module its file, or a folder for a package without `__init__.py`.
        libraries: The other top-level modules that they import.
    """

    contents: dict[Path, bytes] = field(default_factory=dict)
    files: dict[str, tuple[str, Path]] = field(default_factory=dict)
    modules: dict[str, Path] = field(default_factory=dict)
    libraries: set[str] = field(default_factory=set)

    def update(self, other: "Sources") -> None:
        """Add the other's."""
        for name, part in vars(self).items():
            part.update(getattr(other, name))


def own_sources(*layers: Mapping[str, Any]) -> Sources:
    """The files that options name, and all that those import, once the run has been built.

    A file must import as a whole, so what its other classes import counts too.
    """
    found = Sources(libraries={name.partition(".")[0] for name in _OPTIONAL if name in sys.modules})
    wanted: list[str] = []
    for text in dict.fromkeys(texts_in([dict(layer) for layer in layers])):
        module, name = split_path(text)
        if (
            module.endswith(".py")
            and name.isidentifier()
            and (file := source_path(module)).is_file()
        ):
            found.files[module] = split_path(anchored(text))[0], file
            found.contents[file] = file.read_bytes()
            wanted += modules_imported(found.contents[file], "")
        elif hasattr(sys.modules.get(module), name):  # Unlike `keys.csv` beside a keys.py.
            wanted.append(module)
    folders: dict[str, Path] = {}
    for module in wanted:  # The list grows.
        package = module.rpartition(".")[0]
        more = [package] if package else []
        spec = own_module(module) if module != "__main__" else None
        if spec is None:
            found.libraries.update([] if package else [module])
        elif str(spec.origin).endswith(".py"):
            found.modules[module] = file = Path(str(spec.origin)).resolve()
            found.contents[file] = source = source_of(spec)
            more += modules_imported(source, spec.parent or "")
        elif spec.submodule_search_locations:
            folders[module] = Path(next(iter(spec.submodule_search_locations))).resolve()
        wanted += [name for name in dict.fromkeys(more) if name not in wanted]
    for package, folder in folders.items():  # Any folder passes for a package, so it must hold one.
        if any(name.startswith(f"{package}.") for name in found.modules):
            found.modules[package] = folder
    return found


def texts_in(value: Any) -> Iterator[str]:
    """Each text in an option's value, also inside lists and mappings."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)
    elif isinstance(value, str):
        yield str(value)
