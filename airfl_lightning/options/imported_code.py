"""Following a user's code through the files of their own that it imports."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import resolve_name

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import loaded_source, own_module, source_of
from airfl_lightning.options.source_checksum import checksum_and_imports


def reached_checksums(module: str, name: str = "*") -> list[str]:
    """Of what `name` uses in its module, and then in each module of the user's that this imports.

    Imports inside functions count too, so the files are read and not run.
    """
    checksums, wanted = [], [(module, name)]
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
        checksums.append(checksum)
        package = module if spec.submodule_search_locations else module.rpartition(".")[0]
        for imported in imports:
            wanted += [place for place in _places(*imported, package) if place not in wanted]
    return checksums


def package_checksums(module: str) -> Iterator[str]:
    """Of a whole module of the user's, and of every module in it if it is a package."""
    if spec := own_module(module):
        yield from reached_checksums(module)
        for inner in pkgutil.iter_modules(spec.submodule_search_locations or []):
            yield from package_checksums(f"{module}.{inner.name}")


def _places(module: str, name: str, package: str) -> Iterator[tuple[str, str]]:
    with suppress(ImportError):  # A relative import outside a package.
        module = resolve_name(module, package)
        yield module, name
        yield f"{module}.{name}", "*"  # The name may be a package's module.
