"""The variables that users' code keeps outside its own objects: in modules, classes and functions.

A `Snapshot` holds a shallow copy of each container that they lead to, and restores it in place.
"""

import gc
import io
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import _lru_cache_wrapper, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from airfl_lightning.core.imports import is_installed
from airfl_lightning.core.state import digest, is_array, is_tensor

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_WRAPPERS = (tuple, frozenset, partial, property, staticmethod, classmethod, MethodType)
_MOST_BYTES = 2**27  # Of arrays in a snapshot. Past that they are taken for a data set.


class Place(NamedTuple):
    """Something that can change: one name in a module or class, or a whole container.

    Attributes:
        holder: The module's dictionary, the class or the container.
        key: The name, or empty for a container.
        read: Gives its content as a list, which later changes leave as it is.
        write: Puts such a list back. None for an iterator, which cannot go back.
        by_value: Whether `read` makes copies, as of an array or a generator's state.
    """

    holder: Any
    key: str
    read: Callable[[], list[Any]]
    write: Callable[[list[Any]], object] | None
    by_value: bool = False

    @property
    def address(self) -> tuple[int, str]:
        return id(self.holder), self.key

    def holds(self, content: list[Any]) -> bool:
        """Whether its content is still that."""
        now = self.read()
        if self.by_value:
            return digest(now) == digest(content)
        return len(now) == len(content) and all(map(_same, now, content))


class Entry(NamedTuple):
    """A place, its content at one time, and the variable through which it was found."""

    place: Place
    content: list[Any]
    variable: str


class Snapshot:
    """What the users' classes and functions in `objects` can reach, apart from those objects.

    Args:
        objects: Anything that holds classes, functions or instances of them.
        earlier: By address, entries whose content stands in for the present one.
    """

    def __init__(self, objects: Any, earlier: Mapping[Any, Entry] | None = None) -> None:
        self.entries: list[Entry] = []
        self._earlier = earlier or {}
        self._room = _MOST_BYTES
        code, instances = _parts_of(objects)
        self._seen: dict[Any, Any] = {id(instance): instance for instance in instances}
        self._waiting = deque((item, "") for item in code)
        while self._waiting:
            item, variable = self._waiting.popleft()
            if type(item) not in _PLAIN and id(item) not in self._seen:
                self._seen[id(item)] = item
                self._visit(item, variable)

    def changed(self) -> list[Entry]:
        """The entries that no longer hold."""
        return [entry for entry in self.entries if not entry.place.holds(entry.content)]

    def restore(self) -> None:
        """Put everything back that can be."""
        for place, content, _ in self.changed():
            if place.write:
                place.write(content)

    def _visit(self, item: Any, variable: str) -> None:
        if isinstance(item, type):
            self._visit_class(item)
        elif isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, _WRAPPERS):
            self._follow(gc.get_referents(item), variable)
        elif is_array(item):
            if 0 < (size := _bytes_of(item)) <= self._room:
                self._room -= size
                self._record(_array(item), variable)
        elif not isinstance(item, ModuleType):
            if place := _container(item):
                self._record(place, variable)
            if _has_state_in_attributes(item):
                self._follow([type(item), getattr(item, "__dict__", None)], variable)
            self._follow([getattr(item, "__wrapped__", None)] if callable(item) else (), variable)

    def _visit_class(self, kind: type) -> None:
        for base in (base for base in kind.__mro__ if _is_users(base)):
            methods = [m.__code__ for m in vars(base).values() if isinstance(m, FunctionType)]
            may_be_set = (name for method in methods for name in _names_in(method))
            for name in dict.fromkeys([*vars(base), *may_be_set]):
                self._record(_class_attribute(base, name), f"{base.__name__}.{name}")

    def _visit_function(self, function: FunctionType) -> None:
        title = function.__name__
        self._follow([getattr(function, "__wrapped__", None)], title)
        if is_installed(function):
            return
        self._follow([function.__defaults__, function.__kwdefaults__], f"a default of {title}")
        self._follow([vars(function)], f"an attribute of {title}")
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            self._record(_cell(cell), name)
        names = list(dict.fromkeys(_names_in(function.__code__)))
        spaces = [function.__globals__]
        for space in spaces:  # It grows by the modules in `helpers.MEMORY` and `import helpers`.
            for name in names:
                self._record(_global(space, name), name)
                for found in (space.get(name), sys.modules.get(name)):
                    if (
                        isinstance(found, ModuleType)
                        and _is_users(found)
                        and all(vars(found) is not s for s in spaces)
                    ):
                        spaces.append(vars(found))

    def _record(self, place: Place, variable: str) -> None:
        if place.address not in self._seen:
            self._seen[place.address] = place
            earlier = self._earlier.get(place.address)
            content = earlier.content if earlier else place.read()
            self.entries.append(Entry(place, content, variable))
            self._follow(() if place.by_value else content, variable)

    def _follow(self, items: Iterable[Any], variable: str) -> None:
        self._waiting.extend((item, variable) for item in items)


def _parts_of(objects: Any) -> tuple[list[Any], list[Any]]:
    """The classes and functions that `objects` holds, and the instances of users' classes."""
    seen, waiting, code, instances = {}, [objects], [], []
    while waiting:
        if id(item := waiting.pop()) in seen or isinstance(item, (*_PLAIN, ModuleType)):
            continue
        seen[id(item)] = item
        if isinstance(item, type | FunctionType):
            code.append(item)
        else:
            instances += [item] if any(map(_is_users, type(item).__mro__)) else []
            waiting += gc.get_referents(item)
    return code, instances


def _container(item: Any) -> Place | None:
    place = partial(Place, item, "")
    if isinstance(item, dict):
        return place(
            lambda: [part for pair in item.items() for part in pair], partial(_refill, item)
        )
    if isinstance(item, list | set | deque):
        return place(lambda: list(item), partial(_refill, item))
    if isinstance(item, np.random.Generator | np.random.RandomState):
        bits = item.bit_generator if isinstance(item, np.random.Generator) else item._bit_generator
        return _copied(item, lambda: bits.state, partial(setattr, bits, "state"))
    if isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
        return _copied(item, item.getstate, item.setstate)
    if "torch" in sys.modules and isinstance(item, sys.modules["torch"].Generator):
        return _copied(item, item.get_state, item.set_state)
    if isinstance(item, _lru_cache_wrapper) and not is_installed(item):
        return place(lambda: [item.cache_info().currsize > 0], lambda _: item.cache_clear())
    if isinstance(item, Iterator) and not isinstance(item, io.IOBase):
        return place(lambda: [digest(item)], None)
    return None


def _copied(item: Any, read: Callable[[], Any], write: Callable[[Any], object]) -> Place:
    return Place(item, "", lambda: [read()], lambda content: write(content[0]), by_value=True)


def _array(item: Any) -> Place:
    if is_tensor(item):
        return _copied(item, item.detach().clone, item.data.copy_)
    return _copied(item, item.copy, partial(np.copyto, item))


def _global(space: dict[str, Any], name: str) -> Place:
    def write(content: list[Any]) -> object:
        return space.update({name: content[0]}) if content else space.pop(name)

    return Place(space, name, lambda: [space[name]] if name in space else [], write)


def _class_attribute(kind: type, name: str) -> Place:
    def write(content: list[Any]) -> None:
        setattr(kind, name, content[0]) if content else delattr(kind, name)

    return Place(kind, name, lambda: [vars(kind)[name]] if name in vars(kind) else [], write)


def _cell(cell: Any) -> Place:
    def write(content: list[Any]) -> None:
        setattr(cell, "cell_contents", *content) if content else delattr(cell, "cell_contents")

    return Place(cell, "", lambda: gc.get_referents(cell), write)


def _refill(container: Any, content: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, value in zip(content[::2], content[1::2], strict=True):
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(content)


def _same(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) and type(one) in _PLAIN and one == other)


def _bytes_of(array: Any) -> int:
    has_no_data = is_tensor(array) and (
        sys.modules["torch"].nn.parameter.is_lazy(array) or array.is_meta or array.is_sparse
    )
    return 0 if has_no_data else int(array.nbytes)


def _has_state_in_attributes(item: Any) -> bool:
    """Other libraries' objects, such as loggers and files, hold nothing that is simulated."""
    modules = ("torch.nn.", "torch.optim.", "argparse", "airfl_lightning.aggregation.")
    kind = type(item)
    return kind is SimpleNamespace or kind.__module__.startswith(modules) or _is_users(kind)


def _is_users(item: type | ModuleType) -> bool:
    name = item.__name__ if isinstance(item, ModuleType) else item.__module__
    return not is_installed(SimpleNamespace(__module__=name))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()
