"""Bringing a checkpoint or a summary from an earlier release to today's form, as it is read."""

from typing import Any

from airfl_lightning.options.migration import migrated_options


def current_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's main file, with the keys that earlier releases did not write."""
    if "options" in stored:
        stored = stored | {"options": migrated_options(stored["options"])}
    return {"results_revision": 0} | stored


def current_summary(stored: dict[str, Any]) -> dict[str, Any]:
    """A summary, with the keys that earlier releases did not write."""
    return {"results_revision": 0} | stored
