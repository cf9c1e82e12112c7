"""Checksums of a live object's state and of its code, which are the same in every process.

A pickle's bytes would not do: they depend on hash seeds, addresses and notebook cells' names.
"""

import copyreg
import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cached_property, reduce
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from airfl_lightning.core.imports import import_path, is_installed
from airfl_lightning.options.imported_code import package_checksums, reached_checksums
from airfl_lightning.options.source_checksum import source_checksums

_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__slotnames__", "__firstlineno__"),
    *("__annotations__", "__abstractmethods__", "__orig_bases__", "_abc_impl"),
}
_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE


def object_checksums(value: Any) -> tuple[str, str, str]:
    """Of what `value` holds, of the user's code that it can run, and of what that code reaches.

    The last is empty unless the code imports other files of the user's, or a library has made or
    wrapped it. Stored runs pin the first two.
    """
    reached = _Checksum()
    code = _Checksum(reached=reached)
    state = _Checksum(code, reached)
    state.add(value)
    return state.text(), code.text(), "" if reached.text() == _Checksum().text() else reached.text()


class _Checksum:
    """Takes the names of classes and functions, and passes their bodies on to `code`."""

    def __init__(self, code: "_Checksum | None" = None, reached: "_Checksum | None" = None) -> None:
        self._code, self._reached = code or self, reached or self
        self._hash = hashlib.sha256()
        # Holds each object too, so that its id is not given to another.
        self._seen: dict[int, tuple[int, Any]] = {}

    def text(self) -> str:
        return self._hash.hexdigest()[:16]

    def add(self, *values: Any) -> None:
        for value in values:
            if type(value) is bytes:
                self._hash.update(b"%d:" % len(value) + value)
            elif value is None or type(value) in (bool, int, float, complex, str):
                self._hash.update(ascii(value).encode() + b",")
            elif type(value) is tuple:
                self.add(len(value), *value)
            elif id(value) in self._seen:
                self.add("again", self._seen[id(value)][0])
            else:
                self._seen[id(value)] = len(self._seen), value
                self._add_object(value)

    def _add_object(self, value: Any) -> None:
        numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
        if isinstance(value, type | FunctionType):
            self._add_code(value)
        elif isinstance(value, ModuleType):
            self.add(value.__name__)
            self._reached.add(*package_checksums(value.__name__))
        elif isinstance(value, CodeType):
            steps = [(step.opname, step.argval) for step in dis.get_instructions(value)]
            self.add(value.co_varnames, *(step for step in steps if step[0] != "NOP"))
            for module in (name for step, name in steps if step == "IMPORT_NAME" and name):
                self._reached.add(*package_checksums(module))
        elif type(value) is list:
            self.add("list", tuple(value))
        elif type(value) in (dict, MappingProxyType):
            self.add("dict", tuple(value.items()))
        elif isinstance(value, set | frozenset):
            items = sorted(map(object_checksums, value))
            self.add("set", tuple((state, code) for state, code, _ in items))
            self._reached.add(*(reached for *_, reached in items if reached))
        elif isinstance(value, staticmethod | classmethod):
            self.add(type(value), value.__func__)
        elif isinstance(value, property):
            self.add(value.fget, value.fset)
        elif isinstance(value, cached_property):
            self.add(value.func)
        elif numpy and isinstance(value, numpy.ndarray):
            entries = value.tolist() if value.dtype.hasobject else value.tobytes()
            self.add(str(value.dtype), value.shape, entries)
        elif torch and isinstance(value, torch.Tensor):
            self.add(str(value.dtype), value.requires_grad)
            if not (torch.nn.parameter.is_lazy(value) or value.is_meta):
                flat = value.detach().cpu().to_dense().resolve_conj().flatten().contiguous()
                self.add(tuple(value.shape), flat.view(torch.uint8).numpy().tobytes())
        else:
            self.add(type(value), *_reduced(value))

    def _add_code(self, code: Any) -> None:
        self.add(code.__qualname__)
        if "<" not in code.__qualname__ and is_installed(code):
            self.add(code.__module__)
            self._reached.add(*_users_part(code))
        elif import_path(code):
            self._code.add(source_checksums(code))
            self._reached.add(*reached_checksums(code.__module__, code.__qualname__)[1:])
        else:
            # Two lambdas, or two classes from one factory, differ in nothing but their bodies.
            (self if "<" in code.__qualname__ else self._code).add(*_body(code))


def _users_part(code: Any) -> Iterator[Any]:
    """What a user may have put into code that seems installed.

    A class made by `type("Mine", (Codec,), {...})` says that its module is `abc`.
    """
    if not inspect.isclass(code):
        yield from [code.__wrapped__] if hasattr(code, "__wrapped__") else ()
    elif code.__flags__ & _MADE_AT_RUN_TIME:
        path = code.__qualname__.split(".")
        module: Any = sys.modules.get(code.__module__)
        if reduce(lambda owner, name: getattr(owner, name, None), path, module) is not code:
            yield from _body(code)


def _body(code: Any) -> Iterator[Any]:
    if inspect.isclass(code):
        yield code.__bases__
        yield from (item for item in sorted(vars(code).items()) if item[0] not in _BOOKKEEPING)
        return
    yield code.__code__, code.__defaults__, code.__kwdefaults__
    for cell in code.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            yield None
    if not is_installed(code):
        yield from (code.__globals__.get(name) for name in _globals_used(code.__code__))


def _globals_used(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _globals_used(step.argval)


def _reduced(value: Any) -> list[Any]:
    """What pickle would save of an object."""
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Such as a lock, or an open file that a function mentions.
        return []
    if isinstance(parts, str):
        return [parts, getattr(value, "__wrapped__", None)]
    return [tuple(part) if isinstance(part, Iterator) else part for part in parts]
