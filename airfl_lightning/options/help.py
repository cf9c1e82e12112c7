"""The text of `--help`, from the chosen classes' signatures and docstrings."""

import inspect
import json
import textwrap
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import docstring_parser

from airfl_lightning.options.resolve import arguments_of
from airfl_lightning.options.sections import PLUGINS, PREFIXES, canonical_choice, declaration
from airfl_lightning.options.signatures import REQUIRED

_HEAD = """\
usage: airfl train [--config FILE]... [--OPTION VALUE]...

Federated learning over a noisy uplink and downlink. The defaults are the paper's experiment.
Add a choice to see its own options, as in: --channel FromFile --help

The options that most runs need, with their defaults:"""

_COMMON = (
    *("rounds", "seed", "out", "aggregator", "radio.num_antennas", "radio.uplink_snr_db"),
    *("data.dataset", "data.num_nodes", "data.partition", "data.batch_size"),
    *("model.network", "model.lr"),
)

_ALL = """
All options:
  --config FILE
      Read options from YAML. Later files win over earlier ones, and flags over all files.
  --trust_code
      With --resume and --out, run that folder's copy of your code, and not the originals.
  --print_config
      Print the complete config, and exit."""

_CHOICES = {
    "data.partition": "How the training samples are shared out among the nodes.",
    "model.network": "The network that the nodes train.",
    "aggregator": "The scheme that carries the gradients.",
    "channel": "The model of path loss and fading.",
    "design": "Who sends on the analog uplink, at what power, and with which beams.",
    "solver": "How the beams are found.",
    "sampler": "Who takes part in a round. With one, only the server keeps a model.",
    "codec": "What the nodes send, and how their sum is read: one, a list, or none.",
    "local": "The rule of the nodes' local steps.",
    "grouping": "Who shares a slot of the uplink, or none.",
    "rule": "How the server combines the slots, or none. Without a grouping, each node has one.",
    "attack": "What Byzantine nodes or a jammer do, under any aggregator.",
    "uplink": "How the nodes' vectors reach the server.",
    "server": "What the server computes, or none. It needs a downlink other than relay.",
    "downlink": "How the result reaches the nodes.",
}


def help_text(given: Mapping[str, Any]) -> str:
    """The common options and then all, with their defaults, for the classes in `given`."""
    sections = [dict(_entries(prefix, given)) for prefix in PREFIXES]
    entries = ChainMap(*sections)
    everything = "\n\n".join("\n".join(section.values()) for section in sections)
    return "\n".join([_HEAD, *(entries[name] for name in _COMMON), _ALL, everything, ""])


def _entries(prefix: str, given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each option under a prefix, and its text."""
    choice = None
    if prefix in PLUGINS:
        choice = canonical_choice(prefix, given.get(prefix, PLUGINS[prefix].default))
        choices = ", ".join([*PLUGINS[prefix].built_in(), "or module.Name or file.py:Name."])
        unset = "null" if prefix in ("sampler", "attack") else "(the aggregator's)"
        yield prefix, _entry(prefix, choice or unset, f"{_CHOICES[prefix]} Choices: {choices}")
    function = declaration(prefix, choice)
    descriptions = _descriptions(function)
    for name, argument in arguments_of(prefix, function).items():
        default = argument.default
        shown = default if isinstance(default, str) else json.dumps(default, default=str)
        about = descriptions.get(name.rpartition(".")[2], "")
        yield name, _entry(name, "(required)" if default is REQUIRED else shown, about)


def _entry(name: str, value: str, about: str) -> str:
    wrapped = textwrap.fill(about, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return f"  --{name} {value}\n{wrapped}".rstrip()


def _descriptions(function: Callable[..., Any]) -> dict[str, str]:
    sources: list[Any] = list(getattr(function, "codecs", [function]))
    if inspect.isclass(function):
        sources = [part for base in function.__mro__[::-1] for part in (base, base.__init__)]  # type: ignore[misc]
    return {
        parameter.arg_name: parameter.description or ""
        for source in sources
        for parameter in docstring_parser.parse(inspect.getdoc(source) or "").params
    }
