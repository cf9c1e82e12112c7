"""Which options the chosen aggregator and stages have no use for."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from airfl_lightning.options.python_object import loaded
from airfl_lightning.options.sections import AGGREGATOR_PARTS, STAGES, target
from airfl_lightning.options.signatures import constructors, signature
from airfl_lightning.wireless import Radio


def unused_options(given: Mapping[str, Any]) -> set[str]:
    """Prefixes and options that would have no effect."""
    from airfl_lightning.aggregation import Scheme

    kind: Any = target("aggregator", given.get("aggregator"))
    taken, unused = set(signature(kind).arguments), set(kind.unused_options)
    if not issubclass(kind, Scheme):
        return _with_twins(unused) | set(STAGES) | (set(AGGREGATOR_PARTS) - taken)
    unused |= {role for role in STAGES if given.get(role) is None}
    if (preset := _sample(kind, given)) is None:
        return _with_twins(unused) | (set(AGGREGATOR_PARTS) - taken)

    own = list(preset.stages().items())
    kept = [stage for role, stage in own if role.rstrip("0123456789") in unused]
    chosen: list[Any] = []
    for role in set(STAGES) - unused:
        choice = target(role, given[role])
        chosen += getattr(choice, "codecs", [choice])
    for stage in (*kept, *chosen):
        unused.update(getattr(stage, "unused_options", ()))
    used = {name for stage in (*kept, *chosen) for name in getattr(stage, "uses", ())}
    used |= {"design" for stage in kept if hasattr(stage, "design")}
    # What reaches Scheme only through **kwargs is not an argument that the preset offers.
    named = {
        name
        for constructor in constructors(kind)
        if constructor is not Scheme.__init__
        for name in signature(constructor).arguments
    }
    offered = used & (preset.open_settings() | (named & taken))
    offered |= {name for stage in chosen for name in signature(stage).arguments}
    unused |= set(AGGREGATOR_PARTS) - offered
    for name in taken - {"seed", *AGGREGATOR_PARTS}:
        had = name == "pack" or any(_has(stage, name) for _, stage in own)
        if had and name not in used and not any(_has(stage, name) for stage in kept):
            unused.add(f"aggregator.{name}")
    downlink: Any = (
        preset.downlink if "downlink" in unused else target("downlink", given["downlink"])
    )
    if "design" not in unused and not downlink.relays:
        design: Any = target("design", given.get("design"))
        unused |= {f"design.{name}" for name in design.relay_options}
    return _with_twins(unused)


def _sample(kind: Any, given: Mapping[str, Any]) -> Any:
    """The preset, made only to see its stages. Its faults are reported when it is built."""
    with suppress(Exception):
        arguments = {
            name: loaded(option, argument.convert(option, given[option]))
            for name, argument in signature(kind).arguments.items()
            if (option := f"aggregator.{name}") in given
        }
        return kind(**arguments)
    return None


def _has(stage: object, name: str) -> bool:
    return hasattr(stage, name) or hasattr(getattr(stage, "design", None), name)


def _with_twins(unused: set[str]) -> set[str]:
    twins = [{f"radio.{name}" for name in names} for names in Radio.alternatives.values()]
    return unused.union(*(names for names in twins if names & unused))
