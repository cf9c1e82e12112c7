"""What turns the options that an earlier release stored into today's. It imports no user's code."""

from collections.abc import Mapping
from typing import Any

from airfl_lightning.options.usage import SPREADS, unmet_needs

# Earlier releases took these, and saved them, even where they had no effect.
_ONCE_UNCHECKED = (
    *("design.", "uplink.bits", "downlink.bits", "aggregator.bits"),
    *("radio.bandwidth_hz", "radio.cyclic_prefix_samples", *SPREADS),
)


def migrated_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a config or a checkpoint, by flag name, as this release would store them."""
    return {**stored, **dict.fromkeys(unmet_needs(stored))}


def excused(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some stored options that are set aside, and not refused, if they have no effect."""
    return {name: value for name, value in stored.items() if name.startswith(_ONCE_UNCHECKED)}
