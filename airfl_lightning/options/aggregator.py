"""Building the aggregator that resolved options describe."""

from collections.abc import Iterable
from typing import Any

from airfl_lightning.aggregation import Aggregator, Scheme
from airfl_lightning.core.errors import InputError
from airfl_lightning.options.resolve import Options, build
from airfl_lightning.options.sections import AGGREGATOR_PARTS, STAGES, owner, target
from airfl_lightning.options.signatures import constructors, signature


def build_aggregator(options: Options) -> tuple[Aggregator, dict[str, Any]]:
    """The aggregator with the chosen stages, and its radio, channel, design and solver if any.

    A chosen stage is built afresh, from its own options and those four parts. The preset's options
    go only to the preset's stages.
    """
    prefixes = set(map(owner, options))
    parts = {part: build(options, part) for part in AGGREGATOR_PARTS if part in prefixes}
    kind, handed = target("aggregator", options["aggregator"]), dict(parts)
    if "uplink" in options and "design" not in signature(constructors(kind)[0]).arguments:
        handed.pop("design", None)  # It is for the chosen uplink, and the preset's may take none.
    aggregator: Aggregator = build(options, "aggregator", **handed)
    aggregator.run_state.seed = options["seed"]
    if isinstance(aggregator, Scheme):
        settings = parts | {"seed": options["seed"]}
        left_open = aggregator.open_settings() - signature(kind).arguments.keys()
        aggregator.configure(**{name: settings.get(name) for name in left_open})
        stages = {role: build(options, role, **parts) for role in STAGES if role in options}
        _refuse_reset(options, kind, stages)
        aggregator.configure(**{"codecs" if r == "codec" else r: s for r, s in stages.items()})
    if "attack" in options:
        aggregator.attack = build(options, "attack")
    return aggregator, parts


def _refuse_reset(options: Options, preset: Any, roles: Iterable[str]) -> None:
    """A stage's flag must not quietly put a value that the preset was given back to its default."""
    for role in roles:
        for name, argument in signature(target(role, options[role])).arguments.items():
            own, theirs = f"{role}.{name}", f"aggregator.{name}"
            if theirs not in options or own not in options or options[own] != argument.default:
                continue
            if options[theirs] not in (options[own], signature(preset).arguments[name].default):
                raise InputError(
                    f"--{theirs} {options[theirs]} does not reach --{role} {options[role]}, "
                    f"whose {name} is {options[own]}. Give it to each stage, as in --{own}."
                )
