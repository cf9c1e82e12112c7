"""Whether a checkpoint belongs to the run that is about to continue from it."""

from collections.abc import Mapping
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options, with_defaults
from airfl_lightning.options.fingerprints import changed
from airfl_lightning.run.checkpoint_files import Checkpoint
from airfl_lightning.run.folder import RunFolder, conflicts


def recorded_options(checkpoint: Checkpoint | None, current: Options) -> Options | None:
    """The options that made a checkpoint, unless it is older than that record.

    They are only compared: no class is imported because a checkpoint names it.
    """
    if checkpoint is None or "options" not in checkpoint.common:
        return None
    recorded: Options = checkpoint.common["options"]
    agreed = {name: current[name] for name in recorded if current.get(name) == recorded[name]}
    return with_defaults(agreed, current) | recorded


def require_unedited(folder: RunFolder, checkpoint: Checkpoint, saved: Options) -> None:
    """Refuse options from the folder's config that are not the ones that made the checkpoint."""
    recorded = recorded_options(checkpoint, saved)
    if recorded and (changes := conflicts(recorded, saved)):
        raise InputError(
            f"{folder.config} has been edited since {checkpoint.file.name} was saved: "
            f"{'; '.join(changes)}. Put them back."
        )


def accepted_edits(
    checkpoint: Checkpoint, options: Options, fingerprints: Mapping[str, str], accept: bool
) -> list[dict[str, Any]]:
    """Every edit to the user's code that the run has gone on with; refuses any other change."""
    stored = checkpoint.common["fingerprints"]
    edits = list(checkpoint.common.get("accepted_edits", ()))
    for option, part in changed(stored, fingerprints).items():
        if part == "contents" or not accept:
            advice = " If the edit to its code changes no result, add --accept_edits."
            raise InputError(
                f"--resume cannot continue {checkpoint.file.parents[1]}: the contents of "
                f"--{option} {options[option]} have changed since the run began."
                + (advice if part == "code" else "")
            )
        was, now = stored[option], fingerprints[option]
        edits.append({"option": option, "round": checkpoint.round, "was": was, "now": now})
    return edits
