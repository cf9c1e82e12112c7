"""One run from options to a finished folder."""

import gc
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback

from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.core.files import write_text
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.learning import ReplicaTester
from airfl_lightning.options import Options, build, naming_flags, resolve, to_yaml, with_flags
from airfl_lightning.run.checkpoint_files import Checkpoint, newest_checkpoint, open_checkpoint
from airfl_lightning.run.experiment import Experiment, assemble
from airfl_lightning.run.folder import RunFolder, newest_match, resumed_options
from airfl_lightning.run.keeper import RoundKeeper, log_closing_test
from airfl_lightning.run.progress import RoundProgress
from airfl_lightning.run.ranks import Layout, choose_layout, process_group
from airfl_lightning.run.run_log import RunLog
from airfl_lightning.run.snapshot import Restore
from airfl_lightning.run.stopping import StopRequest
from airfl_lightning.run.summary import closing_words, summarise
from airfl_lightning.run.trainer import make_trainer, quiet_lightning, user_objects
from airfl_lightning.wireless import SOLVERS, export_channels, max_min_beamformer

Say = Callable[[str], None]


@dataclass(frozen=True)
class RunResult:
    """Where a run is, its `summary.json`, and the number of the signal that stopped it, or 0.

    Ranks other than the first get an empty summary.
    """

    folder: Path
    summary: dict[str, Any]
    signal: int = 0


def train(*layers: Mapping[str, Any], quiet: bool = False) -> RunResult:
    """Do what `airfl train` does, as in `train({"rounds": 10, "radio.num_antennas": 1})`.

    Args:
        layers: Options by their flag names, later layers winning.
        quiet: Print nothing.
    """
    say: Say = (lambda _: None) if quiet else (lambda text: print(text, flush=True))
    options = resolve(*layers)
    layout = choose_layout(build(options, "trainer"))
    if layout.rank > 0:
        return follow(layout)
    gc.collect()  # An earlier run's Trainer and replicas refer to each other.
    with ExitStack() as stack:
        experiment, folder, checkpoint = _claim_folder(options, layers, stack, say)
        stack.enter_context(naming_flags(experiment.options))
        say(with_flags(experiment.data.describe().notice, experiment.options))
        _write_inputs(experiment, folder)
        _compile_solver(experiment.options, say)
        state = checkpoint.common["log"] if checkpoint else None
        log = stack.enter_context(closing(RunLog(folder, _stored(experiment.options), state)))
        stop = StopRequest(announce=not quiet)
        with process_group(experiment.layout):
            threads = torch.get_num_threads()
            _tell_followers(
                experiment.layout, (experiment.options, folder, checkpoint and checkpoint.file)
            )
            if checkpoint:
                _announce_resume(checkpoint, experiment.layout, say)
            stack.enter_context(stop)
            try:
                ended_early = _fit(experiment, folder, checkpoint, log, stop, not quiet)
            except Exception as error:  # One from the user's own code keeps its traceback.
                cause = str(error) if isinstance(error, AirflError) else repr(error)
                with suppress(AirflError):
                    _write_summary(folder, summarise(experiment, log.table.rows, threads, cause))
                raise
        summary = summarise(experiment, log.table.rows, threads, ended_early=ended_early)
        _write_summary(folder, summary)
    say(closing_words(folder, summary, layout.local_size))
    return RunResult(folder.path, summary, stop.signal)


def validate(*layers: Mapping[str, Any]) -> Options:
    """Make every check that `train` makes before it writes, and return the complete options."""
    return checked_experiment(resolve(*layers)).options


def checked_experiment(options: Options) -> Experiment:
    """Assemble a run, and check that Lightning accepts its Trainer."""
    experiment = assemble(options)
    settings = experiment.trainer_settings
    with quiet_lightning(), naming_flags(experiment.options):
        make_trainer(settings, experiment.layout, 1, user_objects(settings)[0], [])
    return experiment


def follow(layout: Layout) -> RunResult:
    """Be a rank other than the first, which chooses the options and the folder."""
    with process_group(layout), StopRequest(announce=False) as stop:
        options, folder, file = _tell_followers(layout, None)
        checkpoint = open_checkpoint(file, verify=False) if file else None
        _fit(assemble(options), folder, checkpoint, None, stop, show_progress=False)
    return RunResult(folder.path, {}, stop.signal)


def _claim_folder(
    options: Options, layers: Sequence[Mapping[str, Any]], stack: ExitStack, say: Say
) -> tuple[Experiment, RunFolder, Checkpoint | None]:
    settings = build(options, "")
    folder = RunFolder(Path(settings.out).expanduser()) if settings.out else None
    if settings.resume:
        folder = folder or newest_match(options)
    resuming = bool(settings.resume and folder and folder.config.exists())
    if folder and resuming:
        folder.saved_options()  # Leaves no lock file in a folder that is not a run's.
        stack.enter_context(folder.locked())
        options = resumed_options(folder, layers)
    elif folder:
        folder.require_unused()
    experiment = checked_experiment(options)
    if folder and resuming:
        return experiment, folder, _usable_checkpoint(experiment, folder, say)
    folder = folder or RunFolder.new()
    stack.enter_context(folder.locked())
    folder.require_unused()  # Another process may have used it while the data loaded.
    if settings.export_channels and folder.channels.exists():
        raise InputError(f"--export_channels would overwrite {folder.channels}.")
    if settings.resume:
        say(f"There is no run to resume, so a new one starts in {folder.path}.")
    return experiment, folder, None


def _usable_checkpoint(experiment: Experiment, folder: RunFolder, say: Say) -> Checkpoint | None:
    damaged = []

    def note(file: Path, cause: str) -> None:
        say(f"{cause}, so it is set aside.")
        damaged.append(file)

    checkpoint = newest_checkpoint(folder.checkpoints, note)
    if checkpoint is None:
        say("There is no checkpoint to continue from, so the run starts again at round 1.")
    else:
        for option, fingerprint in experiment.fingerprints.items():
            if fingerprint != checkpoint.common["fingerprints"].get(option):
                raise InputError(
                    f"--resume cannot continue {folder.path}: the contents of --{option} "
                    f"{experiment.options[option]} have changed since the run began."
                )
        if checkpoint.round > experiment.settings.rounds:
            raise InputError(f"--rounds is below round {checkpoint.round} of {checkpoint.file}.")
    for file in damaged:
        file.replace(file.with_suffix(".damaged"))
    return checkpoint


def _announce_resume(checkpoint: Checkpoint, layout: Layout, say: Say) -> None:
    say(f"Resuming after round {checkpoint.round}.")
    before = checkpoint.common["ranks"], checkpoint.common["threads"]
    if before != (layout.world_size, torch.get_num_threads()):
        say(
            f"It was saved with {before[0]} rank(s) of {before[1]} thread(s), so the results "
            "will match an uninterrupted run's to rounding, not bit for bit."
        )


def _stored(options: Options) -> Options:
    # Without these, replaying the saved config starts a new run.
    return {name: value for name, value in options.items() if name not in ("out", "resume")}


def _write_inputs(experiment: Experiment, folder: RunFolder) -> None:
    folder.summary.unlink(missing_ok=True)  # It must never describe an earlier launch.
    options, settings = experiment.options, experiment.settings
    write_text(folder.config, to_yaml(_stored(options)))
    if settings.export_channels and experiment.channel:
        size = options["data.num_nodes"], options["radio.num_antennas"]
        export_channels(experiment.channel, folder.channels, *size, settings.seed, settings.rounds)


def _compile_solver(options: Options, say: Say) -> None:
    if options.get("solver") in SOLVERS:
        # Only a pause shows that no compiled code was cached.
        notice = threading.Timer(4, say, ["Compiling the solver, once for this installation."])
        notice.start()
        try:
            max_min_beamformer([[1j, 0j], [1j, 1j]], options["solver"])
        finally:
            notice.cancel()


def _write_summary(folder: RunFolder, summary: dict[str, Any]) -> None:
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
    write_text(folder.summary, "{\n" + ",\n".join(lines) + "\n}\n")


def _tell_followers(layout: Layout, message: Any) -> Any:
    return NodeShard(layout.world_size, layout.rank, layout.world_size).share(message)[0]


def _fit(
    experiment: Experiment,
    folder: RunFolder,
    checkpoint: Checkpoint | None,
    log: RunLog | None,
    stop: StopRequest,
    show_progress: bool,
) -> bool:
    """Train the rounds that are left. Returns whether a user's callback ended the run early."""
    settings, trainer_settings = experiment.settings, experiment.trainer_settings
    ended_early = bool(checkpoint and checkpoint.common.get("ended_early"))
    if checkpoint and (ended_early or checkpoint.round == settings.rounds):
        if log:
            log_closing_test(log, checkpoint.common["closing_test"])
        return ended_early
    tester = ReplicaTester(settings.test_every)
    user_callbacks, user_loggers = user_objects(trainer_settings)
    callbacks: list[Callback] = [Restore(checkpoint)] if checkpoint else []
    callbacks += [experiment.aircomp, tester, *user_callbacks]
    if show_progress and trainer_settings.enable_progress_bar:
        callbacks.append(RoundProgress())
    loggers = [log, *user_loggers] if log else []
    with quiet_lightning(), naming_flags(experiment.options):
        trainer = make_trainer(
            trainer_settings, experiment.layout, settings.rounds, callbacks, loggers
        )
        # Added late, since the constructor allows a Checkpoint only with Lightning's own format.
        keeper = RoundKeeper(experiment, folder, log, tester, stop)
        trainer.callbacks.append(keeper)  # type: ignore[attr-defined]
        try:
            trainer.fit(experiment.model, datamodule=experiment.data)
        finally:
            experiment.data.teardown("fit")
    return keeper.ended_early
