"""Following a user's code through the files of their own that it imports."""

import pkgutil
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import loaded_source, own_module, source_of
from airfl_lightning.options.read_files import read_checksums
from airfl_lightning.options.source_checksum import checksum_and_imports

_IMPORT_CALL = re.compile(rb"""import_module\(\s*["']([\w.]+)["']""")


def reached_checksums(module: str, name: str = "*") -> list[str]:
    """Of what `name` uses in its module, and then in each module of the user's that this imports.

    Imports inside functions count too, so the files are read and not run.
    """
    return [checksum for checksum, *_ in _reached(module, name)]


def files_read(module: str, name: str) -> dict[str, str]:
    """By their names, checksums of the files that the same code reads."""
    found: dict[str, str] = {}
    for _, spec, used in _reached(module, name):
        found |= read_checksums(source_of(spec), used, Path(str(spec.origin)).parent)
    return found


def _reached(module: str, name: str) -> Iterator[tuple[str, ModuleSpec, str]]:
    wanted = [(module, name)]
    for module, name in wanted:  # The list grows.
        if (spec := own_module(module)) is None:
            continue
        checksum, imports = checksum_and_imports(source_of(spec), name)
        if (
            module in sys.modules
            and checksum_and_imports(loaded_source(module), name)[0] != checksum
        ):
            raise InputError(
                f"{spec.origin} has changed since it was imported. Reload it, or restart Python."
            )
        yield checksum, spec, name
        package = module if spec.submodule_search_locations else module.rpartition(".")[0]
        for imported in imports:
            wanted += [place for place in _places(*imported, package) if place not in wanted]


def package_checksums(module: str) -> Iterator[str]:
    """Of a whole module of the user's, and of every module in it if it is a package."""
    if spec := own_module(module):
        yield from reached_checksums(module)
        for inner in pkgutil.iter_modules(spec.submodule_search_locations or []):
            yield from package_checksums(f"{module}.{inner.name}")


def modules_imported(source: bytes, package: str) -> list[str]:
    """All that a file in `package` may import, also inside functions. Some may be no modules."""
    imports = checksum_and_imports(source, "*")[1]
    imports += tuple((name.decode(), "*") for name in _IMPORT_CALL.findall(source))
    places = (place for imported in imports for place in _places(*imported, package))
    return list(dict.fromkeys(module for module, _ in places if not module.endswith("*")))


def _places(module: str, name: str, package: str) -> Iterator[tuple[str, str]]:
    with suppress(ImportError):  # A relative import outside a package.
        module = resolve_name(module, package)
        yield module, name
        yield f"{module}.{name}", "*"  # The name may be a package's module.
