"""Options as Python keywords, which cannot hold a dot."""

from collections.abc import Mapping
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.resolve import arguments_of
from airfl_lightning.options.sections import PLUGINS, SECTIONS, declaration


def from_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A layer of options. `__` is a dot, and a section's name may be left out.

    >>> from_keywords({"rounds": 3, "lr": 0.1, "network__width": 64, "design__quantile": 0.4})
    {'rounds': 3, 'model.lr': 0.1, 'model.network.width': 64, 'design.quantile': 0.4}
    """
    if not keywords:
        return {}
    names = [*SECTIONS, *PLUGINS]
    names += [name for prefix in SECTIONS for name in arguments_of(prefix, declaration(prefix))]
    # The first wins, so that `num_nodes` counts edge nodes and not Lightning's machines.
    short = {name.rpartition(".")[2]: name for name in reversed(names)}
    short |= {name: name for name in names}
    layer: dict[str, Any] = {}
    for keyword, value in keywords.items():
        first, dot, rest = keyword.replace("__", ".").partition(".")
        name = short.get(first, first) + dot + rest
        if name in layer:
            raise InputError(f"--{name} is given twice.")
        layer[name] = value
    return layer
