"""Released import paths of modules that have moved. Each gives the very same module."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "airfl_lightning."
_LOOSE = ("cores", "errors", "files", "imports", "randomness", "sharding")
_PAPER = ("claims", "theorem", "reproduce", "reproduce_command", "figures.paper", "figures.theorem")
_PRESETS = ("aircomp", "digital", "error_free")
#: A package takes its modules along.
MOVED = {
    **{name: f"core.{name}" for name in _LOOSE},
    **{f"studies.{name}": f"paper.{name}" for name in _PAPER},
    **{f"aggregation.{name}": f"aggregation.presets.{name}" for name in _PRESETS},
    "run.options": "options",
    "run.settings": "options.settings",
}


class MovedModules(MetaPathFinder, Loader):
    """Answers an import of an old path with the module at the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old, new in MOVED.items() if name.startswith(_PACKAGE) else ():
            if f"{name}.".startswith(f"{_PACKAGE}{old}."):
                return ModuleSpec(name, self, loader_state=name.replace(f".{old}", f".{new}", 1))
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        old, new = module.__name__, module.__spec__.loader_state
        importlib.import_module(new)
        # Its loaded modules too: importing one again would hide a function of the same name.
        for name, loaded in list(sys.modules.items()):
            if f"{name}.".startswith(f"{new}."):
                sys.modules[old + name.removeprefix(new)] = loaded
