"""Which options the chosen aggregator and stages have no use for."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.python_object import loaded
from airfl_lightning.options.sections import AGGREGATOR_PARTS, STAGES, target
from airfl_lightning.options.signatures import Argument, constructors, signature
from airfl_lightning.wireless import Radio

SPREADS = ("channel.delay_spread_samples", "channel.delay_spread_ns")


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
        chosen += _chosen(role, given)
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
    unused |= _bits_of_signs(preset, given)
    downlink: Any = (
        preset.downlink if "downlink" in unused else target("downlink", given["downlink"])
    )
    if "design" not in unused and (given.get("sampler") or not downlink.relays):
        design: Any = target("design", given.get("design"))
        unused |= {f"design.{name}" for name in design.relay_options}
    return _with_twins(unused)


def unmet_needs(options: Mapping[str, Any]) -> dict[str, str]:
    """The options that mean nothing at another option's present value, each with that other."""
    needs: dict[str, str] = {}
    if options.get("channel") == "Multipath" and options.get("radio.num_subcarriers", 1) == 1:
        needs |= dict.fromkeys(SPREADS, "radio.num_subcarriers")
    if options.get("radio.bandwidth_hz") is None:
        needs["radio.cyclic_prefix_samples"] = "radio.bandwidth_hz"
    return {name: needed for name, needed in needs.items() if name in options}


def refuse_lost_stages(given: Mapping[str, Any], preset_of: Mapping[str, Any]) -> None:
    """A stage that was chosen before the preset was must not push out one of the preset's own.

    Args:
        given: The merged options.
        preset_of: By option, the aggregator that had been chosen when it was given.
    """
    from airfl_lightning.aggregation import DOWNLINKS, UPLINKS, Scheme

    name = given.get("aggregator")
    # An ideal link is the way to leave that link out of a comparison, for all schemes alike.
    roles = [role for role in STAGES if given.get(role) not in (None, "ideal")]
    roles = [role for role in roles if preset_of[role] != name]
    if not roles or not isinstance(preset := _sample(target("aggregator", name), given), Scheme):
        return
    for role in roles:
        own = [type(stage) for stage in _in_role(preset, role)]
        # The plain links are what a preset has if it asks for nothing else.
        plain: list[type] = [UPLINKS["analog"]] * ("design" in preset.open_settings())
        plain += [DOWNLINKS["relay"], DOWNLINKS["analog"]]
        if lost := [kind for kind in own if kind not in (*plain, *_chosen(role, given))]:
            both = ", or a list that has both codecs" * (role == "codec")
            raise InputError(
                f"--aggregator {name} would lose its {role} {lost[0].__name__} to --{role} "
                f"{given[role]}, which was chosen before it. Beside the aggregator, give --{role} "
                f"null to keep its own, or {given[role]} again to replace it{both}."
            )


def _in_role(preset: Any, role: str) -> list[Any]:
    return [stage for key, stage in preset.stages().items() if key.rstrip("0123456789") == role]


def _chosen(role: str, given: Mapping[str, Any]) -> list[Any]:
    choice = target(role, given[role])
    return list(getattr(choice, "codecs", [choice]))


def _bits_of_signs(preset: Any, given: Mapping[str, Any]) -> set[str]:
    """The `bits` of the digital links that carry signs, which go exactly from two bits up."""
    from airfl_lightning.aggregation import CODECS, DOWNLINKS, SERVERS, UPLINKS

    def last(role: str) -> Any:
        kinds = _chosen(role, given) if given.get(role) else map(type, _in_role(preset, role))
        return [None, *kinds][-1]

    idle, needed = set[str](), set[str]()
    for link, digital, has_signs in (
        ("uplink", UPLINKS["digital"], last("codec") is CODECS["sign"]),
        ("downlink", DOWNLINKS["digital"], last("server") is SERVERS["vote"]),
    ):
        option = f"{link if given.get(link) else 'aggregator'}.bits"
        if last(link) is digital:
            # One bit cannot also tell a zero, so it does round.
            bits = Argument(int).convert(option, given.get(option, 2))
            (idle if has_signs and bits > 1 else needed).add(option)
    return idle - needed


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
