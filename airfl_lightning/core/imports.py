"""Finding a user's class or function from text such as `pkg.mod.Name` or `my/file.py:Name`."""

import hashlib
import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from airfl_lightning.core.errors import InputError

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
        raise InputError(f"{option} {path}: {type(error).__name__}: {error}") from error
    raise InputError(f"{option} {path}: {module_name} has no {name}.")


def anchored(path: str) -> str:
    """The same import path with its file made absolute, so that it replays from any folder."""
    file, _, name = path.rpartition(":")
    return f"{Path(file).expanduser().absolute()}:{name}" if file.endswith(".py") else path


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
    location = Path(file).expanduser().resolve()
    source = location.read_bytes()
    # An edited file is another module, so that a notebook never runs its old code.
    name = f"airfl_user_{hashlib.sha256(bytes(location) + source).hexdigest()[:12]}"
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
