"""Choosing the checkpoint that a run continues from, and checking that it belongs to that run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options
from airfl_lightning.options.fingerprints import changed, described
from airfl_lightning.run.budget import spent_budgets
from airfl_lightning.run.checkpoint_files import Checkpoint, newest_checkpoint
from airfl_lightning.run.corrections import corrections_of
from airfl_lightning.run.device import CPU, device_name
from airfl_lightning.run.experiment import Experiment
from airfl_lightning.run.folder import RunFolder, resumed_options
from airfl_lightning.run.frozen import stored_frozen


@dataclass
class Resumption:
    """A run folder's newest sound checkpoint. Nothing in the folder changes before `begin`."""

    folder: RunFolder
    say: Callable[[str], None]
    checkpoint: Checkpoint | None = field(init=False)
    _damaged: dict[Path, str] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.checkpoint = newest_checkpoint(self.folder.checkpoints, self._damaged.__setitem__)

    def options(self, layers: Sequence[Mapping[str, Any]]) -> Options:
        """The options to go on with, which must be those that made the checkpoint."""
        recorded = self.checkpoint.common["options"] if self.checkpoint else None
        return resumed_options(self.folder, layers, recorded)

    def begin(self, experiment: Experiment) -> list[dict[str, Any]]:
        """Refuse other data or code, or else tidy the folder. Returns the accepted edits."""
        edits = self._check(self.checkpoint, experiment) if self.checkpoint else []
        self._set_aside_short_export(experiment)
        for file, cause in self._damaged.items():
            self.say(f"{cause}, so it is set aside.")
            file.replace(file.with_suffix(".damaged"))
        if self.checkpoint is None:
            self.say("There is no checkpoint to continue from, so the run starts again at round 1.")
        return edits

    def _check(self, checkpoint: Checkpoint, experiment: Experiment) -> list[dict[str, Any]]:
        made_with = checkpoint.common["results_revision"]
        if missed := [text for n, text in corrections_of(experiment).items() if n > made_with]:
            raise self._refusal(
                f"it was made before a correction that changes its numbers: {'; '.join(missed)}. "
                "Run it again in another --out."
            )
        edits = self._accepted_edits(checkpoint, experiment)
        stored_frozen(checkpoint, experiment.frozen.checksums)
        if checkpoint.round > experiment.settings.rounds:
            raise InputError(f"--rounds is below round {checkpoint.round} of {checkpoint.file}.")
        if causes := spent_budgets(experiment.options, checkpoint.common["log"]):
            raise self._refusal(f"{'; '.join(causes)}. Start a new run in another --out.")
        if checkpoint.round < experiment.settings.rounds and not checkpoint.common["ended_early"]:
            self._require_exact_continuation(checkpoint, experiment)
        return edits

    def _require_exact_continuation(self, checkpoint: Checkpoint, experiment: Experiment) -> None:
        was, now = checkpoint.common["device"], device_name(experiment.layout)
        if was and (was == CPU) != (now == CPU):
            advice = "Hide the GPUs with CUDA_VISIBLE_DEVICES=" if was == CPU else "Use a GPU"
            raise self._refusal(
                f"it ran on {was}, but --trainer.accelerator "
                f"{experiment.trainer_settings.accelerator} now gives {now}, which draws other "
                f"noise. {advice}, or start a new run in another --out."
            )
        if lost := checkpoint.common["callbacks"].get("CallbackAttributes", {}).get("lost"):
            raise self._refusal(
                f"a checkpoint cannot hold {', '.join(lost)} of --trainer.callbacks. Give the "
                "callback a state_dict and a load_state_dict, and start a new run."
            )
        if lost := checkpoint.common["callbacks"].get("LearnerAttributes", {}).get("lost"):
            raise self._refusal(
                f"a checkpoint cannot hold {', '.join(lost)}, which the run has changed. Keep "
                "numbers, lists or tensors there, draw from torch's generator, and start a new run."
            )
        aggregator, saved = experiment.aircomp.aggregator, checkpoint.aggregator_states
        aggregator.run_state.check_saved(aggregator, saved, experiment.layout.world_size)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"--resume cannot continue {self.folder.path}: {cause}")

    def _accepted_edits(
        self, checkpoint: Checkpoint, experiment: Experiment
    ) -> list[dict[str, Any]]:
        stored, current = checkpoint.common["fingerprints"], experiment.fingerprints
        changes = changed(stored, current)
        for option, part in changes.items():
            if part == "contents" or not experiment.settings.accept_edits:
                advice = " If the edit to its code changes no result, add --accept_edits."
                raise self._refusal(
                    f"the contents of {described(option, experiment.options)} have changed since "
                    f"the run began.{advice if part == 'code' else ''}"
                )
        edits = list(checkpoint.common["accepted_edits"])
        for option in changes:
            edited = (
                f"The code of --{option}" if option in experiment.options else described(option, {})
            )
            self.say(f"{edited} was edited; summary.json records that.")
            was, now = stored[option], current[option]
            edits.append({"option": option, "round": checkpoint.round, "was": was, "now": now})
        return edits

    def _set_aside_short_export(self, experiment: Experiment) -> None:
        file, settings = self.folder.channels, experiment.settings
        if not file.exists():
            return
        source = experiment.options.get("channel.path")
        is_input = isinstance(source, str) and Path(source).resolve() == file.resolve()
        exported = None if is_input else self.folder.exported_rounds()
        if settings.export_channels and exported is None:
            raise InputError(f"--export_channels would overwrite {file}.")
        if not settings.export_channels and exported and exported < settings.rounds:
            partial = file.replace(file.with_stem(f"{file.stem}-first-{exported}-rounds"))
            self.say(f"{file.name} does not hold the later rounds, so it is now {partial.name}.")
