"""Which class or function owns the options under each prefix."""

import ast
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import anchored, import_object
from airfl_lightning.options.stage_choices import NONE, chain, no_stage, read_choice


@dataclass(frozen=True)
class Plugin:
    """An option that chooses a class, whose arguments are then options under the same prefix.

    Attributes:
        module: Where `registry` and `base` are.
        registry: The name of the dictionary of built-in choices.
        base: The name of the class that a user's own must extend, if any.
        default: The built-in choice that the paper uses; None for a stage, which is the preset's.
    """

    module: str
    registry: str
    base: str | None
    default: str | None

    def built_in(self) -> dict[str, Callable[..., Any]]:
        """The choices that have short names."""
        return dict(_ours(f"{self.module}.{self.registry}"))


#: Options that always have the same owner.
SECTIONS = {
    "": "options.settings.RunSettings",
    "data": "data.FederatedData",
    "model": "learning.Recipe",
    "radio": "wireless.Radio",
    "trainer": "options.settings.TrainerSettings",
}
PLUGINS = {
    "data.partition": Plugin("data", "PARTITIONERS", "Partitioner", "shards"),
    "model.network": Plugin("learning", "NETWORKS", None, "linear"),
    "aggregator": Plugin("aggregation", "AGGREGATORS", "Aggregator", "AirComp"),
    "codec": Plugin("aggregation", "CODECS", "Codec", None),
    "uplink": Plugin("aggregation", "UPLINKS", "MultipleAccess", None),
    "server": Plugin("aggregation", "SERVERS", "Server", None),
    "downlink": Plugin("aggregation", "DOWNLINKS", "Broadcast", None),
    "design": Plugin("wireless", "DESIGNS", "Design", "UniformForcing"),
    "solver": Plugin("wireless", "SOLVERS", "Solver", "sca"),
    "channel": Plugin("wireless", "CHANNELS", "ChannelModel", "Rician"),
}
#: Each replaces a stage of the aggregator, and is among a run's options only if it is chosen.
STAGES = ("codec", "uplink", "server", "downlink")
#: In the order of the help and of saved configs.
PREFIXES = (
    *("", "data", "data.partition", "model", "model.network"),
    *("aggregator", *STAGES, "radio", "channel", "design", "solver", "trainer"),
)
#: An aggregator uses each of these only if its constructor has an argument of that name.
AGGREGATOR_PARTS = ("radio", "channel", "design", "solver")
#: Arguments that the run fills in, besides `seed`.
FILLED = {
    "data": ("partition",),
    "model.network": ("input_shape", "num_outputs"),
    "aggregator": (*AGGREGATOR_PARTS, "codecs", *STAGES[1:]),
    **dict.fromkeys(STAGES, AGGREGATOR_PARTS),
}


def owner(option: str) -> str:
    """The longest prefix that `option` stands under."""
    return max((p for p in PREFIXES if not p or f"{option}.".startswith(f"{p}.")), key=len)


def full_name(prefix: str, argument: str) -> str:
    """The flag name of one of a section's arguments."""
    return f"{prefix}.{argument}" if prefix else argument


def canonical_choice(prefix: str, choice: object) -> Any:
    """A plug-in's short name if it has one, else an import path that works from any folder.

    For a stage it can also be None or `none`, and for `codec` a list.
    """
    if prefix in STAGES:
        choice = read_choice(prefix, choice)
        if isinstance(choice, list):
            return [canonical_choice(prefix, item) for item in choice]
        if choice is None or (choice == NONE and prefix in ("codec", "server")):
            return choice and NONE
    built_in = PLUGINS[prefix].built_in()
    if isinstance(choice, str) and "." in choice:
        found = import_object(f"--{prefix}", choice)
        return next((name for name, own in built_in.items() if own is found), anchored(str(choice)))
    for name in built_in:
        if name.lower() == str(choice).lower():
            return name
    elsewhere = [
        f" It is a choice for --{other}."
        for other, plugin in PLUGINS.items()
        if plugin.module in ("wireless", "aggregation") and str(choice) in plugin.built_in()
    ]
    raise InputError(
        f"--{prefix} must be one of {', '.join(built_in)}, or your own as module.Name or "
        f"file.py:Name, not {choice!r}.{''.join(elsewhere)}"
    )


def target(prefix: str, choice: Any = None) -> Callable[..., Any]:
    """The class or function behind a prefix, given the canonical choice for a plug-in."""
    if prefix in SECTIONS:
        section: Callable[..., Any] = _ours(SECTIONS[prefix])
        return section
    plugin = PLUGINS[prefix]
    choice = choice or plugin.default
    if isinstance(choice, list):
        return chain(tuple(target(prefix, item) for item in choice))
    if choice in (None, NONE):
        return no_stage
    found = plugin.built_in().get(choice) or import_object(f"--{prefix}", choice)
    if plugin.base is not None:
        base = _ours(f"{plugin.module}.{plugin.base}")
        if not (inspect.isclass(found) and issubclass(found, base)) or inspect.isabstract(found):
            raise InputError(
                f"--{prefix} {choice} must be a subclass of airfl_lightning.{plugin.module}."
                f"{plugin.base} that implements {', '.join(base.__abstractmethods__)}."
            )
    elif not callable(found):
        raise InputError(f"--{prefix} {choice} must be a class or a function.")
    return found


def fingerprints(options: Mapping[str, Any], contents: Mapping[str, str]) -> dict[str, str]:
    """By option, checksums of what it only names: the given `contents`, and users' own code."""
    code = {
        prefix: _code_checksum(prefix, options[prefix]) for prefix in PLUGINS if prefix in options
    }
    joined = {name: code.get(name, "") + contents.get(name, "") for name in {**code, **contents}}
    return {name: checksum for name, checksum in joined.items() if checksum}


def _code_checksum(prefix: str, choice: str) -> str:
    # Of the file that defines the class. Comments and layout do not count.
    if choice in PLUGINS[prefix].built_in() or choice.startswith("airfl_lightning."):
        return ""
    try:
        source = Path(inspect.getfile(target(prefix, choice))).read_bytes()
        return hashlib.sha256(ast.unparse(ast.parse(source)).encode()).hexdigest()[:16]
    except (OSError, TypeError, SyntaxError, ValueError):  # Not defined in a Python file.
        return ""


def _ours(path: str) -> Any:
    return import_object("airfl-lightning cannot load", f"airfl_lightning.{path}")
