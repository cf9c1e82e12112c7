"""Using callbacks and loggers of `lightning.pytorch` with the Trainer of `pytorch_lightning`.

The two packages hold the same code, but neither knows the other's classes.
"""

import importlib
from functools import cache
from typing import Any

_OTHER = "lightning.pytorch"


def in_our_package(thing: Any) -> Any:
    """The object itself, or a twin that shares its attributes and that our Trainer accepts."""
    kind = _with_our_base(type(thing))  # type: ignore[arg-type]
    if kind is type(thing):
        return thing
    twin: Any = object.__new__(kind)
    twin.__dict__ = thing.__dict__
    return twin


@cache
def _with_our_base(kind: type) -> type:
    for base in kind.__mro__:
        if base.__module__.startswith(f"{_OTHER}."):
            try:
                module = importlib.import_module(
                    base.__module__.replace(_OTHER, "pytorch_lightning")
                )
                ours = getattr(module, base.__name__)
            except (ImportError, AttributeError):  # The two are of different versions.
                continue
            names = {"__qualname__": kind.__qualname__, "__module__": kind.__module__}
            return kind if issubclass(kind, ours) else type(kind.__name__, (kind, ours), names)
    return kind
