"""Checksums of a live object's state and of its code, which are the same in every process.

A pickle's bytes would not do: they depend on hash seeds, addresses and notebook cells' names.
"""

import copyreg
import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from airfl_lightning.core.imports import import_path, is_installed
from airfl_lightning.options.source_checksum import source_checksums

_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__slotnames__", "__firstlineno__"),
    *("__annotations__", "__abstractmethods__", "__orig_bases__", "_abc_impl"),
}


def object_checksums(value: Any) -> tuple[str, str]:
    """Of what `value` holds, and of the user's code that it can run."""
    code = _Checksum(None)
    state = _Checksum(code)
    state.add(value)
    return state.text(), code.text()


class _Checksum:
    """Takes the names of classes and functions, and passes their bodies on to `code`."""

    def __init__(self, code: "_Checksum | None") -> None:
        self._code = code or self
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
        elif isinstance(value, CodeType):
            steps = [(step.opname, step.argval) for step in dis.get_instructions(value)]
            self.add(value.co_varnames, *(step for step in steps if step[0] != "NOP"))
        elif type(value) is list:
            self.add("list", tuple(value))
        elif type(value) in (dict, MappingProxyType):
            self.add("dict", tuple(value.items()))
        elif isinstance(value, set | frozenset):
            self.add("set", tuple(sorted(object_checksums(item) for item in value)))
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
        elif import_path(code):
            self._code.add(source_checksums(code))
        else:
            # Two lambdas, or two classes from one factory, differ in nothing but their bodies.
            (self if "<" in code.__qualname__ else self._code).add(*_body(code))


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
