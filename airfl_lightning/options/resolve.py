"""From layers of given options to the complete, checked set that describes a run."""

import difflib
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.core.files import located
from airfl_lightning.core.imports import absolute_path, anchored
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.options.alternatives import choose_alternatives
from airfl_lightning.options.budgets import BUDGETS
from airfl_lightning.options.config_file import FileOptions
from airfl_lightning.options.naming import naming_flags
from airfl_lightning.options.python_object import NAMING_CODE, loaded, objects_in
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import (
    AGGREGATOR_PARTS,
    FILLED,
    PLUGINS,
    PREFIXES,
    STAGES,
    canonical_choice,
    declaration,
    full_name,
    owner,
    target,
)
from airfl_lightning.options.settings import accepts_fixed
from airfl_lightning.options.signatures import REQUIRED, Argument, plain, signature
from airfl_lightning.options.type_hints import takes_mapping
from airfl_lightning.options.usage import refuse_lost_stages, unmet_needs, unused_options
from airfl_lightning.wireless.context import stream_address

Options = dict[str, Any]


def resolve(*layers: Mapping[str, Any], prefixes: Collection[str] = PREFIXES) -> Options:
    """Merge layers over the defaults, later ones winning, and check every name and type.

    Choosing another class sets aside what earlier layers said to the old one only. An option that
    the chosen aggregator cannot use is refused, unless it comes from an earlier layer.

    Args:
        layers: Options by flag name, or nested as in a config file.
        prefixes: The sections to resolve; options of other sections are refused.
    """
    given, layer_of, preset_of = _merge(layers)
    excuses = [layer.excused for layer in layers if isinstance(layer, FileOptions)]

    def is_excused(name: str, value: Any) -> bool:
        return any(old.get(name, ...) in (given.get(name), value) for old in excuses)

    unused: set[str] = set()
    if "aggregator" in prefixes:
        unused = unused_options(given)
        refuse_lost_stages(given, preset_of)
    choices = [name for name in ("aggregator", *STAGES) if given.get(name) is not None]
    for name in given:
        if owner(name) not in prefixes:
            raise InputError(f"--{name} has no meaning here.")
    options: Options = {}
    for prefix in (prefix for prefix in PREFIXES if prefix in prefixes):
        mine = {name: value for name, value in given.items() if owner(name) == prefix}
        stated = _resolve_section(prefix, mine, given)
        for name in (name for name in mine if unused & {prefix, name}):
            default = _default(prefix, name, given)
            causes = [choice for choice in choices if choice not in unused]
            is_current = all(layer_of[name] >= layer_of[cause] for cause in causes)
            if is_excused(name, stated.get(name)):
                is_current &= prefix in unused
            if is_current and stated.get(name) != default:
                raise InputError(
                    f"--{name} would have no effect: "
                    + "".join(f"--{cause} {given[cause]} " for cause in causes)
                    + (f"uses no {prefix}." if prefix in unused else "does not use it.")
                )
        if prefix not in unused:
            options |= {name: value for name, value in stated.items() if name not in unused}
    for name, needed in unmet_needs(options).items():  # Any that stay, their classes refuse.
        if layer_of.get(name, 0) < layer_of.get(needed, 0) or is_excused(name, options[name]):
            options[name] = None
    for prefix in ("sampler", "compute", "attack"):  # A run without them has none of their options.
        names = [name for name in options if owner(name) == prefix]
        if all(options[name] == _default(prefix, name, given) for name in names):
            options = {name: value for name, value in options.items() if name not in names}
    # Like a stage, a budget is among a run's options only if it is given.
    return {n: value for n, value in options.items() if value is not None or n not in BUDGETS}


def with_defaults(saved: Options, wanted: Options) -> Options:
    """Saved options, and the defaults of the `wanted` ones that their classes have gained since.

    It looks only into classes that both choose, so it imports nothing that only a folder names.
    """
    gained: Options = {}
    for prefix in dict.fromkeys(owner(name) for name in wanted if name not in saved):
        if prefix in map(owner, saved) and saved.get(prefix) == wanted.get(prefix):
            arguments = arguments_of(prefix, declaration(prefix, wanted.get(prefix)))
            for name in arguments.keys() & wanted.keys():
                with suppress(TypeError):
                    gained[name] = plain(arguments[name].default)
    return gained | saved


def build(options: Options, prefix: str, **filled: Any) -> Any:
    """Call the owner of a prefix with its options, and with whichever of `filled` it takes."""
    function = target(prefix, options.get(prefix))
    known = signature(function).arguments
    if prefix:
        filled = {"seed": options.get("seed", 0)} | filled
        filled |= {name: options.get(option) for name, option in _filled_from(function).items()}
    arguments = {name: value for name, value in filled.items() if name in known}
    for option, value in options.items():
        if option != prefix and owner(option) == prefix:
            name = option.rpartition(".")[2]
            argument = known.get(name, Argument(default=REQUIRED))
            if not _is_default(value, argument):
                value = argument.convert(option, value)
                # The Trainer's callbacks are copied when it is made.
                arguments[name] = value if prefix == "trainer" else loaded(option, value)
    try:
        with naming_flags(options, prefix), _seeded_constructor(prefix, options):
            return function(**arguments)
    except AirflError:
        raise
    except Exception as error:  # A user's own class can fail in any way.
        if ran_out_of_memory(error):
            raise
        name = f"--{prefix} {options.get(prefix, '')}".rstrip()
        raise InputError(f"{name}: {type(error).__name__}: {error}") from error


def _seeded_constructor(prefix: str, options: Options) -> AbstractContextManager[None]:
    """A mask that a scheme's constructor draws must be the same on every rank and resume."""
    if prefix not in ("local", "sampler", "attack", "aggregator", *STAGES, *AGGREGATOR_PARTS):
        return nullcontext()
    return seeded_globals(options.get("seed", 0), 0, stream_address(prefix))


def arguments_of(prefix: str, function: Callable[..., Any]) -> dict[str, Argument]:
    """The arguments that are options, by flag name."""
    filled = (*FILLED.get(prefix, ()), "seed", *_filled_from(function)) if prefix else ()
    return {
        full_name(prefix, name): argument
        for name, argument in signature(function).arguments.items()
        if name not in filled
    }


def _merge(layers: tuple[Mapping[str, Any], ...]) -> tuple[Options, dict[str, int], Options]:
    """The options, the layer that gave each, and the aggregator as it stood after that layer."""
    given: Options = {}
    preset_of: Options = {}
    layer_of: dict[str, int] = {}
    for index, layer in enumerate(dict(as_options(layer)) for layer in layers):
        for prefix in PLUGINS.keys() & layer.keys():
            layer[prefix] = canonical_choice(prefix, layer[prefix])
            old, new = (arguments_of(prefix, target(prefix, s.get(prefix))) for s in (given, layer))
            for name in old.keys() - new.keys():
                given.pop(name, None)
        choose_alternatives(layer, given)
        given |= layer
        layer_of |= dict.fromkeys(layer, index)
        preset_of |= dict.fromkeys(layer, given.get("aggregator"))
    return given, layer_of, preset_of


def _resolve_section(prefix: str, mine: Options, given: Options) -> Options:
    options: Options = {}
    mine = dict(mine)
    if prefix in PLUGINS:
        options[prefix] = mine.pop(prefix, PLUGINS[prefix].default)
    function = declaration(prefix, options.get(prefix))
    arguments = arguments_of(prefix, function)
    for name, argument in arguments.items():
        with suppress(TypeError):  # A default such as a class stays with its constructor.
            options[name] = plain(argument.default)
    for name, value in mine.items():
        parent, _, key = name.rpartition(".")
        if name in arguments:
            options[name] = _stored(name, arguments[name], value)
        elif parent in arguments and takes_mapping(arguments[parent].hint):
            entries = options.get(parent) or {}
            if not isinstance(entries, dict):
                raise InputError(f"--{name} needs --{parent} to be a mapping, not {entries!r}.")
            options[parent] = entries | {key: _stored(name, Argument(), value)}
        elif parent == prefix and signature(function).open_ended:
            options[name] = _stored(name, Argument(), value)
        elif parent != "trainer" or not accepts_fixed(key, _stored(name, Argument(), value)):
            raise _unknown(name, prefix, options, given)
    for name, argument in arguments.items():
        if argument.default is REQUIRED and name not in options:
            raise InputError(f"--{prefix} {options[prefix]} needs --{name}.")
    # Absolute, as in `_stored`. But what a user's own network calls `base` could be anything.
    is_ours = prefix == "model.network" and options[prefix] in tuple(PLUGINS[prefix].built_in())
    for name in options.keys() & {"data.tokenizer", *["model.network.base"] * is_ours}:
        options[name] = options[name] and located(options[name])
    return options


def _stored(name: str, argument: Argument, value: Any) -> Any:
    if (
        owner(name) in ("", "until", "trainer")
        and name not in NAMING_CODE
        and any(objects_in(value))
    ):
        raise InputError(f"--{name} takes no object, such as {value}.")
    converted = argument.convert(name, value)
    if (
        name in ("model.loss", "model.penalty", "channel.phases", "radio.estimator")
        and type(converted) is str
    ):
        return anchored(converted)
    is_path = name == "data.dir" or (name.startswith("channel.") and name.endswith("path"))
    if is_path and type(converted) is str and converted:
        # Absolute, so that the saved config replays from any folder.
        return str(absolute_path(converted))
    try:
        return plain(converted)
    except TypeError:
        with suppress(TypeError):
            return plain(value)
    raise InputError(f"--{name} must be a value that a config file can hold, not {value!r}.")


def _default(prefix: str, name: str, given: Options) -> Any:
    if name == prefix:
        return PLUGINS[prefix].default
    argument = arguments_of(prefix, target(prefix, given.get(prefix))).get(name, Argument())
    with suppress(TypeError):
        return plain(argument.default)
    return None


def _filled_from(function: Callable[..., Any]) -> dict[str, str]:
    """The arguments that a class takes from other options, as in {"clip": "model.clip_norm"}."""
    return dict(getattr(function, "filled_from", {}))


def _is_default(value: Any, argument: Argument) -> bool:
    with suppress(TypeError):
        default = plain(argument.default)
        return type(default) is type(value) and bool(default == value)
    return False


def _unknown(name: str, prefix: str, section: Options, given: Options) -> InputError:
    if name == prefix:
        return InputError(f"--{name} is a group of options, such as --{next(iter(section))}.")
    if prefix in PLUGINS:
        takers = [
            choice
            for choice, function in PLUGINS[prefix].built_in().items()
            if name in arguments_of(prefix, function)
        ]
        hint = f" It needs --{prefix} {' or '.join(takers)}." if takers else ""
        own = ", ".join(f"--{option}" for option in section if option != prefix) or "none"
        if section[prefix] is None:
            kind = "stage" if prefix in STAGES else "class"
            return InputError(f"--{name} belongs to a {kind} chosen with --{prefix}.{hint}")
        return InputError(f"--{prefix} {section[prefix]} has no --{name} (it has {own}).{hint}")
    known = [*PLUGINS, "config", "print_config", "help"]
    for other in PREFIXES:
        known += arguments_of(other, declaration(other, given.get(other)))
    close = [option for option in known if option.endswith(f".{name.rpartition('.')[2]}")]
    close = close or difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean --{close[0]}?" if close else "See --help."
    return InputError(f"Unknown option --{name}. {hint}")
