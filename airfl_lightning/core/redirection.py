"""Importing a user's code from a copy, while the options go on naming the originals."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from typing import Any, NamedTuple

# In the environment, so that ranks, a sweep's workers and Ray's follow it too.
_VARIABLE = "AIRFL_REDIRECTION"


class Redirection(NamedTuple):
    """Where the code is.

    Attributes:
        files: For each `file.py` as an option spells it, its absolute path then, and its copy.
        modules: For each module its copy, which is a folder for a package without `__init__.py`.
    """

    files: dict[str, tuple[str, str]]
    modules: dict[str, str]


def redirection() -> Redirection:
    """The one in force, which is usually empty. From here on, `import` obeys it."""
    return _installed(os.environ.get(_VARIABLE, "[{}, {}]"))


@contextmanager
def redirected(to: Redirection) -> Iterator[None]:
    """Set aside any imported modules of the same names, and put them back afterwards."""

    def take_out() -> dict[str, Any]:
        names = [name for name in sys.modules if name.partition(".")[0] in to.modules]
        return {name: sys.modules.pop(name) for name in names}

    before, others, path = json.dumps(redirection()), take_out(), list(sys.path)
    os.environ[_VARIABLE] = json.dumps(to)
    redirection()
    try:
        yield
    finally:
        os.environ[_VARIABLE] = before
        sys.path[:] = path  # The code may have added its own folder.
        take_out()
        sys.modules.update(others)


@lru_cache(maxsize=1)
def _installed(text: str) -> Redirection:
    found = Redirection(*json.loads(text))
    if found.modules and _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    return found


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        place = redirection().modules.get(name)
        if place is None:
            return None
        if place.endswith(".py"):
            return spec_from_file_location(name, place, loader=_Loader(name, place))
        package = ModuleSpec(name, None)
        package.submodule_search_locations = [place]
        return package


class _Loader(SourceFileLoader):
    def set_data(self, *_: Any, **__: Any) -> None:
        """Leave no bytecode beside the copy."""
