"""What turns the options that an earlier release stored into today's. It imports no user's code."""

import re
from collections.abc import Mapping
from typing import Any

from airfl_lightning.options.usage import SPREADS, unmet_needs

# The modules that an option may name, and that have moved since.
_MOVED = {
    "studies.theorem": "paper.theorem",
    "aggregation.aircomp": "aggregation.presets.aircomp",
    "aggregation.digital": "aggregation.presets.digital",
    "aggregation.error_free": "aggregation.presets.error_free",
}
_OLD_PATH = re.compile(rf"(?<=\bairfl_lightning\.)({'|'.join(map(re.escape, _MOVED))})(?=[.:])")
# Earlier releases took these, and saved them, even where they had no effect.
_ONCE_UNCHECKED = (
    *("design.", "uplink.bits", "downlink.bits", "aggregator.bits"),
    *("radio.bandwidth_hz", "radio.cyclic_prefix_samples", *SPREADS),
)


def current_paths(value: Any) -> Any:
    """Stored text, also inside lists and mappings, with today's import paths.

    >>> current_paths({"aggregator": ["airfl_lightning.aggregation.digital:Digital"]})
    {'aggregator': ['airfl_lightning.aggregation.presets.digital:Digital']}
    """
    if isinstance(value, list):
        return [current_paths(item) for item in value]
    if isinstance(value, dict):
        return {key: current_paths(item) for key, item in value.items()}
    return _OLD_PATH.sub(lambda old: _MOVED[old[0]], value) if isinstance(value, str) else value


def migrated_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a config or a checkpoint, by flag name, as this release would store them."""
    gained = {"local": "sgd"} if "model.lr" in stored else {}  # A study of draws trains nothing.
    return {**gained, **current_paths(dict(stored)), **dict.fromkeys(unmet_needs(stored))}


def excused(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some stored options that are set aside, and not refused, if they have no effect."""
    return {name: value for name, value in stored.items() if name.startswith(_ONCE_UNCHECKED)}
