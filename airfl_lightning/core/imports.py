"""Finding a user's class or function from text such as `pkg.mod.Name` or `my/file.py:Name`."""

import hashlib
import importlib
import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory

#: Begins the name of every module that was loaded as `file.py`.
FILE_MODULE_PREFIX = "airfl_user_"
_first_seen: dict[str, tuple[ModuleSpec, bytes]] = {}


def import_object(option: str, path: str) -> Any:
    """Import what `path` names, or say why `option` cannot be obeyed."""
    module_name, _, name = path.rpartition(":" if ":" in path else ".")
    if not module_name or not name:
        raise InputError(f"{option} {path}: expected module.Name or file.py:Name.")
    try:
        module = _import_file(module_name) if module_name.endswith(".py") else _import(module_name)
        if hasattr(module, name):
            return getattr(module, name)
    except Exception as error:  # The user's module can fail in any way.
        if ran_out_of_memory(error):
            raise
        raise InputError(f"{option} {path}: {type(error).__name__}: {error}") from error
    raise InputError(f"{option} {path}: {module_name} has no {name}.")


def anchored(path: str) -> str:
    """The same import path with its file made absolute, so that it replays from any folder."""
    file, _, name = path.rpartition(":")
    return f"{absolute_path(file)}:{name}" if file.endswith(".py") else path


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
    if module.partition(".")[0] in {*sys.stdlib_module_names, "airfl_lightning"} - {"__main__"}:
        return True
    folders = set(Path(getattr(sys.modules.get(module), "__file__", None) or "").parts)
    return module != "__main__" and bool(folders & {"site-packages", "dist-packages"})


def _import(module_name: str) -> ModuleType:
    # An installed command, unlike a script, does not look in the working folder.
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    module = importlib.import_module(module_name)
    if module_name != "__main__" and not module_name.startswith("airfl_lightning."):
        _require_current(module)
    return module


def _require_current(module: ModuleType) -> None:
    """Python keeps a module's old code after an edit, which the run would then misreport."""
    spec = module.__spec__
    if spec is None or not (spec.origin or "").endswith(".py") or not spec.has_location:
        return
    try:
        source = Path(str(spec.origin)).read_bytes()
    except OSError:
        return
    first_spec, first_source = _first_seen.setdefault(module.__name__, (spec, source))
    if first_spec is not spec:  # A reload gives the module a new spec.
        _first_seen[module.__name__] = spec, source
    elif first_source != source:
        raise ImportError(
            f"{spec.origin} has changed since it was imported. Reload it, restart Python, or "
            "name it as file.py:Name, which always gives the current code."
        )


def _import_file(file: str) -> ModuleType:
    location = absolute_path(file).resolve()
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
