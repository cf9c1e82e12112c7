"""Bringing a checkpoint or a summary from an earlier release to today's form, as it is read."""

from collections.abc import Callable
from typing import Any

from airfl_lightning.options.migration import migrated_options

Stored = dict[str, Any]


def current_checkpoint(
    stored: Stored, config: Callable[[], Stored], summary: Callable[[], Stored]
) -> Stored:
    """A checkpoint's main file. The earliest left their options and device to the other files."""
    return {
        "results_revision": 0,
        "accepted_edits": [],
        "ended_early": False,
        "server_model": None,
        # Version 1 holds all frozen tensors themselves, and none of these.
        "base": {},
        "preprocessing": None,
        "last_test": None,
        **current_part(stored),
        "options": migrated_options(stored["options"]) if "options" in stored else config(),
        "device": stored.get("device") or summary().get("device"),
    }


def current_part(stored: Stored) -> Stored:
    """What one rank saved. The earliest hold no state of the aggregator."""
    return {"aggregator": None} | stored


def current_summary(stored: Stored) -> Stored:
    """A summary."""
    return {"results_revision": 0, "accepted_edits": []} | stored
