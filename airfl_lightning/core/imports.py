"""Finding a user's class or function from text such as `pkg.mod.Name` or `my/file.py:Name`."""

import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.redirection import redirection

#: Begins the name of every module that was loaded as `file.py`.
FILE_MODULE_PREFIX = "airfl_user_"
_first_seen: dict[str, tuple[ModuleSpec | None, bytes]] = {}


def import_object(option: str, path: str) -> Any:
    """Import what `path` names, or say why `option` cannot be obeyed."""
    module_name, name = split_path(path)
    if not module_name or not name:
        raise InputError(f"{option} {path}: expected module.Name or file.py:Name.")
    try:
        module = import_module(module_name)
        if hasattr(module, name):
            return getattr(module, name)
    except Exception as error:  # The user's module can fail in any way.
        if ran_out_of_memory(error):
            raise
        raise InputError(f"{option} {path}: {type(error).__name__}: {error}") from error
    raise InputError(f"{option} {path}: {module_name} has no {name}.")


def instance_of(base: type, built_in: Mapping[str, type], argument: str, given: object) -> Any:
    """The object behind a built-in name, an import path, a class or an instance."""
    found = given
    if isinstance(given, str):
        found = import_object(f"`{argument}`", given) if "." in given else built_in.get(given)
    if isinstance(found, type) and issubclass(found, base):
        try:
            found = found()
        except TypeError as error:
            raise InputError(
                f"`{argument}` {given} cannot be made without arguments: {error}"
            ) from None
    if not isinstance(found, base):
        raise InputError(
            f"`{argument}` must be {', '.join(built_in)}, or a subclass of {base.__name__} as "
            f"module.Name or file.py:Name, not {given!r}."
        )
    return found


def split_path(path: str) -> tuple[str, str]:
    """An import path's module or file, and the name in it."""
    module_name, _, name = path.rpartition(":" if ":" in path else ".")
    return module_name, name


def import_module(name: str) -> ModuleType:
    """A module by its name, or a `file.py` as it now stands."""
    _forget_reloaded()
    redirection()  # In a worker, this installs the finder of a folder's copies.
    if name.endswith(".py"):
        return _import_file(name)
    # An installed command, unlike a script, does not look in the working folder.
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    module = importlib.import_module(name)
    is_users = name != "__main__" and not name.startswith("airfl_lightning.")
    # Python keeps a module's old code after an edit, which the run would then misreport.
    if is_users and loaded_source(name) != source_of(module.__spec__):
        raise ImportError(
            f"{module.__file__} has changed since it was imported. Reload it, restart Python, or "
            "name it as file.py:Name, which always gives the current code."
        )
    return module


def anchored(path: str) -> str:
    """The same import path with its file made absolute, so that it replays from any folder."""
    file, _, name = path.rpartition(":")
    return f"{_places(file)[0]}:{name}" if file.endswith(".py") else path


def source_path(file: str) -> Path:
    """The file that is run for a `file.py`: itself, or its copy if one is in use."""
    return Path(_places(file)[1]).resolve()


def _places(file: str) -> tuple[str, str]:
    return redirection().files.get(file) or (str(absolute_path(file)),) * 2


def absolute_path(path: str | Path) -> Path:
    """A path that holds from any folder. As in a shell, a `~` that is nobody's home stays."""
    return Path(os.path.expanduser(path)).absolute()


def import_path(code: Any) -> str | None:
    """The text from which another process could import this very class or function, if any."""
    name = getattr(code, "__qualname__", "")
    module = sys.modules.get(getattr(code, "__module__", ""))
    if module is None or module.__spec__ is None or getattr(module, name, None) is not code:
        return None
    if module.__name__.startswith(FILE_MODULE_PREFIX):
        file = Path(str(module.__file__))
        is_current = file.is_file() and _module_name(file, file.read_bytes()) == module.__name__
        return f"{file}:{name}" if is_current else None
    package = module.__name__.partition(".")[0]
    # A test runner or a notebook can register a module that no search would find.
    findable = any(
        finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec")
    )
    return f"{module.__name__}.{name}" if findable and package != "__main__" else None


def is_installed(code: Any) -> bool:
    """Whether a class or function belongs to Python, to a library or to this package."""
    module = str(getattr(code, "__globals__", {}).get("__name__", code.__module__))
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and _is_library(module, file)


def own_module(name: str) -> ModuleSpec | None:
    """Where a module of the user's own is, found without running it. None if it is installed."""
    parent, _, last = name.rpartition(".")
    if name in sys.modules:
        spec = getattr(sys.modules[name], "__spec__", None)
    elif not parent:
        spec = importlib.util.find_spec(name)
    elif (package := own_module(parent)) and package.submodule_search_locations:
        spec = PathFinder.find_spec(last, list(package.submodule_search_locations))
    else:
        return None
    if spec is None:
        return None
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    return None if _is_library(name, place) else spec


def source_of(spec: ModuleSpec | None) -> bytes:
    """What a module's Python file now holds; nothing if it has none."""
    if spec and spec.has_location and str(spec.origin).endswith(".py"):
        with suppress(OSError):
            return Path(str(spec.origin)).read_bytes()
    return b""


def loaded_source(name: str) -> bytes:
    """What an imported module's file held when this was first asked since its import or reload."""
    _forget_reloaded()
    spec = sys.modules[name].__spec__
    if name not in _first_seen:
        _first_seen[name] = spec, source_of(spec)
    return _first_seen[name][1]


def _is_library(module: str, file: str | None) -> bool:
    is_known = module.partition(".")[0] in {*sys.stdlib_module_names, "airfl_lightning"}
    return is_known or bool({"site-packages", "dist-packages"} & set(Path(file or "").parts))


def _forget_reloaded() -> None:
    """A reload gives a module a new spec. A `file.py` that imported from it must then run again."""
    for name, (spec, _) in list(_first_seen.items()):
        if getattr(sys.modules.get(name), "__spec__", None) is not spec:
            del _first_seen[name]
            for file in [key for key in sys.modules if key.startswith(FILE_MODULE_PREFIX)]:
                del sys.modules[file]


def _import_file(file: str) -> ModuleType:
    location = source_path(file)
    source = location.read_bytes()
    name = _module_name(location, source)
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, location)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            # Not through the loader, whose bytecode cache misses two edits within a second.
            exec(compile(source, location, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _module_name(file: Path, source: bytes) -> str:
    # An edited file is another module, so that a notebook never runs its old code.
    return FILE_MODULE_PREFIX + hashlib.sha256(bytes(file) + source).hexdigest()[:12]
