"""Classes, functions and instances from Python, standing among options that are otherwise data."""

import inspect
import io
import os
import pickle
import re
import sys
import uuid
import weakref
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any, Self

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import FILE_MODULE_PREFIX
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.options.object_checksum import object_checksums

#: Options besides the plug-ins that take the import path of a class or function.
NAMING_CODE = (
    *("data.dataset", "model.loss", "model.penalty", "channel.phases", "radio.estimator"),
    *("trainer.callbacks", "trainer.logger"),
)
_TEXT = re.compile(r"<python .+>")
_captured_here: "weakref.WeakValueDictionary[str, PythonObject]" = weakref.WeakValueDictionary()


class PythonObject(str):
    """An object as it was when it was given. Pickling carries it to other processes.

    As text it is its identity, and all that files keep of it: `<python __main__.Mine>` for a class
    or function, followed by a checksum of its state for an instance.

    Attributes:
        name: The name of the class or function.
        code: A checksum of the user's code behind it.
        reached: The same of what that code reaches in other files, or empty.
        is_instance: Whether it is neither a class nor a function.
    """

    name: str
    code: str
    reached: str
    is_instance: bool
    _token: str
    _data: bytes
    # What `_data` refers to without copying it; pickled, if it came from another process.
    _shared: list[Any] | bytes

    @classmethod
    def of(cls, value: Any) -> Self:
        """Take a copy of `value`, so that neither can change the other."""
        kind = value if isinstance(value, type | FunctionType) else type(value)
        stream, shared = io.BytesIO(), list[Any]([kind])
        try:
            _Copier(stream, shared).dump(value)
            state, code, reached = ("", "", "") if _is_logger(value) else object_checksums(value)
        except Exception as error:  # Pickling fails in many ways.
            if isinstance(error, InputError) or ran_out_of_memory(error):
                raise
            raise InputError(
                f"The {kind.__name__} object cannot be copied for the run ({error}). "
                "Pass its class, or a function that makes it."
            ) from error
        is_obvious = str(kind.__module__).startswith((FILE_MODULE_PREFIX, "builtins"))
        module = "" if is_obvious else f"{kind.__module__}."
        is_named = kind is value and "<" not in kind.__qualname__
        detail = f" {state[:12]}" if state and not is_named else ""
        self = cls(f"<python {module}{kind.__name__}{detail}>")
        self.name, self.code, self._token = kind.__name__, code, uuid.uuid4().hex
        self.is_instance, self.reached = kind is not value, reached
        self._data, self._shared = stream.getvalue(), shared
        _captured_here[self._token] = self
        return self

    @property
    def kind(self) -> Any:
        """The class or function itself, or the class of an instance."""
        return self._references()[0]

    def load(self) -> Any:
        """A fresh copy. Classes, functions and loggers are the very ones that were given."""
        return _Loader(io.BytesIO(self._data), self._references()).load()

    def _references(self) -> list[Any]:
        if isinstance(self._shared, bytes):
            self._shared = list(pickle.loads(self._shared))
        return self._shared

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        shared = self._shared if isinstance(self._shared, bytes) else _portable(self, self._shared)
        return _received, (str(self), vars(self) | {"_shared": shared})


def capture(value: Any, option: str = "") -> Any:
    """Plain data as it is, and anything else, also inside lists and mappings, as a `PythonObject`.

    The value of the `option` data.dataset stays one object, however it is put together.

    >>> capture({"rounds": 3, "network": (int, 2)})
    {'rounds': 3, 'network': ['<python int>', 2]}
    """
    if value is None or isinstance(value, str) or type(value) in (bool, int, float):
        return value
    if option == "data.dataset" and not isinstance(value, os.PathLike):
        return PythonObject.of(loaded(option, value) if any(objects_in(value)) else value)
    if type(value) in (list, tuple, range):
        return [capture(item) for item in value]
    if isinstance(value, Mapping):
        return {key: capture(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if _is_small_array(value):
        return capture(value.tolist())
    return PythonObject.of(value)


def objects_in(value: Any) -> Iterator[str]:
    """Each `PythonObject` in a value, and each text that a file has kept of one."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from objects_in(item)
    elif isinstance(value, str) and _TEXT.fullmatch(value):
        yield value


def loaded(option: str, value: Any) -> Any:
    """The value with a fresh copy in place of each `PythonObject`."""
    if isinstance(value, list):
        return [loaded(option, item) for item in value]
    if isinstance(value, dict):
        return {key: loaded(option, item) for key, item in value.items()}
    if isinstance(value, PythonObject):
        return value.load()
    if any(objects_in(value)):
        raise InputError(
            f"--{option} was {value}, an object that a config file cannot hold. Pass it again "
            "from Python, or name your class or function as file.py:Name."
        )
    return value


def as_text(value: Any) -> Any:
    """The value with only the text of each `PythonObject`, as a file keeps it."""
    if isinstance(value, list):
        return [as_text(item) for item in value]
    if isinstance(value, dict):
        return {key: as_text(item) for key, item in value.items()}
    return str(value) if isinstance(value, str) else value


def python_objects(options: Mapping[str, Any]) -> list[str]:
    """The options that a config file cannot replay."""
    return [name for name, value in options.items() if any(objects_in(value))]


def replay_notice(options: Mapping[str, Any]) -> str:
    """A sentence on what the saved config lacks, or nothing if it is complete."""
    names = ", ".join(python_objects(options))
    return names and (
        f"The config only names the Python objects given as {names}: "
        "to replay or resume it, pass them again."
    )


def _is_small_array(value: Any) -> bool:
    """A NumPy or torch number, or a row of them such as the nodes' powers, but not a data set."""
    is_array = hasattr(value, "tolist") and not inspect.isclass(value)
    return is_array and getattr(value, "ndim", 2) <= 1


def _is_logger(value: Any) -> bool:
    return any(
        base.__name__ == "Logger" and "lightning" in base.__module__ for base in type(value).__mro__
    )


class _Copier(pickle.Pickler):
    """Leaves code in place: loading a pickled notebook class would rebind the user's own class."""

    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream, protocol=5)
        self._shared = shared
        self._index: dict[int, int] = {}
        self._top = True

    def persistent_id(self, obj: Any) -> int | None:
        # A logger is there to be written to, and may hold a connection.
        top, self._top = self._top, False
        if not (isinstance(obj, type | FunctionType | ModuleType) or (top and _is_logger(obj))):
            return None
        if id(obj) not in self._index:
            self._index[id(obj)] = len(self._shared)
            self._shared.append(obj)
        return self._index[id(obj)]

    def reducer_override(self, obj: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and type(obj) is torch.Tensor and obj._base is not None and obj.is_leaf:
            # Each slice of a data set would otherwise take a copy of the whole.
            return obj.clone().__reduce_ex__(5)
        if torch and isinstance(obj, torch.nn.Module) and hasattr(obj, "parametrizations"):
            # torch refuses to pickle these only because their class is made at run time.
            return object.__new__, (type(obj),), vars(obj)
        return NotImplemented


class _Loader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream)
        self._shared = shared

    def persistent_load(self, pid: int) -> Any:
        return self._shared[pid]


def _portable(name: str, shared: list[Any]) -> bytes:
    import cloudpickle

    for module in [m for key, m in sys.modules.items() if key.startswith(FILE_MODULE_PREFIX)]:
        cloudpickle.register_pickle_by_value(module)  # No other process could import it.
    try:
        return bytes(cloudpickle.dumps(shared))
    except Exception as error:  # Pickling fails in many ways.
        raise InputError(f"{name} cannot be sent to another process: {error}.") from error


def _received(text: str, attributes: dict[str, Any]) -> PythonObject:
    if (own := _captured_here.get(attributes["_token"])) is not None:
        return own
    received = PythonObject(text)
    vars(received).update(attributes)
    return received
