"""Which class or function owns the options under each prefix."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import anchored, import_object
from airfl_lightning.options.instances import maker
from airfl_lightning.options.python_object import PythonObject, loaded, objects_in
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
    "until": "options.budgets.Until",
    "data": "data.FederatedData",
    "model": "learning.Recipe",
    "compute": "learning.Compute",
    "radio": "wireless.Radio",
    "trainer": "options.settings.TrainerSettings",
}
# Bases that declare a section's options, and that load without Lightning.
_DECLARED_BY = {"data": "data.partitioned.PartitionedData"}
PLUGINS = {
    "data.partition": Plugin("data", "PARTITIONERS", "Partitioner", "shards"),
    "model.network": Plugin("learning", "NETWORKS", None, "linear"),
    "local": Plugin("learning", "LOCALS", "Local", "sgd"),
    "sampler": Plugin("aggregation", "SAMPLERS", "Sampler", None),
    "aggregator": Plugin("aggregation", "AGGREGATORS", "Aggregator", "AirComp"),
    "codec": Plugin("aggregation", "CODECS", "Codec", None),
    "grouping": Plugin("aggregation", "GROUPINGS", "Grouping", None),
    "rule": Plugin("aggregation", "RULES", "Rule", None),
    "attack": Plugin("aggregation", "ATTACKS", "Attack", None),
    "uplink": Plugin("aggregation", "UPLINKS", "MultipleAccess", None),
    "server": Plugin("aggregation", "SERVERS", "Server", None),
    "downlink": Plugin("aggregation", "DOWNLINKS", "Broadcast", None),
    "design": Plugin("wireless", "DESIGNS", "Design", "UniformForcing"),
    "solver": Plugin("wireless", "SOLVERS", "Solver", "sca"),
    "channel": Plugin("wireless", "CHANNELS", "ChannelModel", "Rician"),
}
#: Each replaces a stage of the aggregator, and is among a run's options only if it is chosen.
STAGES = ("codec", "grouping", "uplink", "rule", "server", "downlink")
#: In the order of the help and of saved configs.
PREFIXES = (
    *("", "until", "data", "data.partition", "model", "model.network", "compute", "sampler"),
    *("local", "aggregator", *STAGES, "radio", "channel", "design", "solver", "attack", "trainer"),
)
#: An aggregator uses each of these only if its constructor has an argument of that name.
AGGREGATOR_PARTS = ("radio", "channel", "design", "solver")
#: What `Scheme` calls the stages.
STAGE_ARGUMENTS = ("codecs", *STAGES[1:])
#: Arguments that the run fills in, besides `seed`.
FILLED = {
    "data": ("partition",),
    "model.network": ("input_shape", "num_outputs"),
    "aggregator": (*AGGREGATOR_PARTS, *STAGE_ARGUMENTS),
    **dict.fromkeys(STAGES, AGGREGATOR_PARTS),
}


@lru_cache(1024)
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
    if prefix in ("sampler", "attack") and choice in (None, "null", NONE):
        return None
    if prefix in STAGES:
        choice = read_choice(prefix, choice)
        if isinstance(choice, list):
            return [canonical_choice(prefix, item) for item in choice]
        if choice is None or (choice == NONE and prefix in ("codec", "grouping", "rule", "server")):
            return choice and NONE
    if isinstance(choice, str) and any(objects_in(choice)):
        return choice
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
    found = plugin.built_in().get(choice) or _find(prefix, choice)
    if plugin.base is not None:
        base = _ours(f"{plugin.module}.{plugin.base}")
        if not (inspect.isclass(found) and issubclass(found, base)) or inspect.isabstract(found):
            raise InputError(
                f"--{prefix} {choice} must be a subclass of airfl_lightning.{plugin.module}."
                f"{plugin.base} that implements {', '.join(base.__abstractmethods__)}."
            )
    elif not callable(found):
        raise InputError(f"--{prefix} {choice} must be a class or a function.")
    if isinstance(choice, PythonObject) and choice.is_instance:
        return maker(choice, as_class=plugin.base is not None)
    return found


def declaration(prefix: str, choice: Any = None) -> Callable[..., Any]:
    """`target`, or a base with the same arguments that is quicker to import."""
    return _ours(_DECLARED_BY[prefix]) if prefix in _DECLARED_BY else target(prefix, choice)


def _find(prefix: str, choice: str) -> Any:
    if isinstance(choice, PythonObject):
        return choice.kind
    return import_object(f"--{prefix}", loaded(prefix, choice))


def _ours(path: str) -> Any:
    return import_object("airfl-lightning cannot load", f"airfl_lightning.{path}")
