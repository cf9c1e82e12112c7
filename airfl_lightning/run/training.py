"""One run from options to a finished folder."""

import os
import socket
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback

from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.core.files import write_text
from airfl_lightning.core.memory import reporting_memory
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.version import __version__
from airfl_lightning.learning import ReplicaTester
from airfl_lightning.learning.lora import LoraError
from airfl_lightning.options import (
    Options,
    build,
    from_keywords,
    naming_files,
    naming_flags,
    read_config,
    resolve,
    to_yaml,
    with_flags,
)
from airfl_lightning.options.fingerprints import changed, described
from airfl_lightning.options.own_sources import own_sources
from airfl_lightning.options.replayable import as_options
from airfl_lightning.run.budget import BudgetGuard
from airfl_lightning.run.callback_attributes import CallbackAttributes
from airfl_lightning.run.checkpoint_files import Checkpoint, open_checkpoint
from airfl_lightning.run.device import device_name, kernels
from airfl_lightning.run.earlier_result import replacing_result
from airfl_lightning.run.experiment import Experiment, assemble
from airfl_lightning.run.folder import RunFolder, newest_match, stored_options
from airfl_lightning.run.frozen import FrozenKeeper
from airfl_lightning.run.keeper import RoundKeeper, log_closing_test
from airfl_lightning.run.learner_attributes import LearnerAttributes
from airfl_lightning.run.memory import free_earlier_runs
from airfl_lightning.run.process_state import SeedEachRound, fresh_process_state
from airfl_lightning.run.progress import RoundProgress
from airfl_lightning.run.ranks import Layout, choose_layout, process_group
from airfl_lightning.run.result import RunResult
from airfl_lightning.run.resuming import Resumption
from airfl_lightning.run.run_log import RunLog
from airfl_lightning.run.snapshot import Restore
from airfl_lightning.run.source_copy import SourceCopy, code_to_resume
from airfl_lightning.run.state_guard import StateGuard
from airfl_lightning.run.stopping import Interrupted, StopRequest
from airfl_lightning.run.summary import CALLBACKS, closing_words, notices, summarise
from airfl_lightning.run.trainer import (
    has_progress_bar,
    make_trainer,
    quiet_lightning,
    user_objects,
)
from airfl_lightning.wireless import SOLVERS, export_channels, max_min_beamformer

Say = Callable[[str], None]
Layer = Mapping[str, Any] | str | Path
_MEMORY_ADVICE = "Use fewer --data.num_nodes, a smaller --data.batch_size or a smaller network."


def train(
    *layers: Layer, quiet: bool = False, trust_code: bool = False, **options: Any
) -> RunResult:
    """Do what `airfl train` does, as in `train({"radio.num_antennas": 1}, rounds=10, lr=0.1)`.

    Classes, functions, instances, networks, data sets, callbacks and loggers may stand where names
    do. The run works on copies of them, except that it writes to the loggers themselves.
    After Ctrl-C or SIGTERM it saves, and raises `Interrupted`.

    Args:
        layers: Options by their flag names, or config files; later ones win.
        quiet: Print nothing.
        trust_code: With `resume` and `out`, run the folder's copy of the user's code.
        options: The last layer. `__` is a dot, and a section's name may be left out.
    """
    given = _read_layers(layers, options)
    with code_to_resume(given, trust_code), naming_files(given), reporting_memory(_MEMORY_ADVICE):
        result = _train(given, quiet)
    if result.signal:
        raise Interrupted(result.signal, result)
    return result


def validate(*layers: Layer, **options: Any) -> Options:
    """Make every check that `train` makes before it writes, and return the complete options."""
    given = _read_layers(layers, options)
    with naming_files(given), reporting_memory(_MEMORY_ADVICE):
        return checked_experiment(resolve(*given)).options


def _read_layers(layers: Sequence[Layer], keywords: dict[str, Any]) -> list[Options]:
    files = [keywords.pop("config")] if "config" in keywords else []
    read = []
    for layer in (*files, *layers, from_keywords(keywords)):
        if not isinstance(layer, Mapping | str | Path):
            raise InputError(
                f"Give options as mappings, files or keywords, not as {type(layer).__name__}."
            )
        read.append(as_options(layer if isinstance(layer, Mapping) else read_config(layer)))
    return read


def _train(layers: Sequence[Options], quiet: bool) -> RunResult:
    say: Say = (lambda _: None) if quiet else (lambda text: print(text, flush=True))
    options = resolve(*layers)
    layout = choose_layout(build(options, "trainer"))
    if layout.rank > 0:
        return follow(layout)
    free_earlier_runs()
    with ExitStack() as stack:
        experiment, folder, checkpoint = _claim_folder(options, layers, stack, say)
        options = experiment.options
        stack.enter_context(naming_flags(options))
        for notice in (experiment.data.describe().notice, *notices(experiment)):
            say(with_flags(notice, options))
        _compile_solver(options, say)
        stop = StopRequest(announce=not quiet)
        with process_group(experiment.layout):
            threads = torch.get_num_threads()
            theirs = options | {"trainer.logger": None}
            _tell_followers(experiment.layout, (theirs, folder, checkpoint and checkpoint.file))
            _require_same_inputs(experiment, folder)  # Before anything in the folder changes.
            stack.enter_context(replacing_result(folder))
            _write_inputs(experiment, folder)
            state = checkpoint.common["log"] if checkpoint else None
            log = stack.enter_context(closing(RunLog(folder, stored_options(options), state)))
            if checkpoint:
                _announce_resume(checkpoint, experiment.layout, say)
            stack.enter_context(stop)
            try:
                with reporting_memory(_MEMORY_ADVICE):
                    ended_by, callbacks = _fit(experiment, folder, checkpoint, log, stop, not quiet)
            except Exception as error:  # One from the user's own code keeps its traceback.
                cause = str(error) if isinstance(error, AirflError) else repr(error)
                with suppress(AirflError):
                    folder.write_summary(summarise(experiment, log.table.rows, threads, cause))
                raise
        summary = summarise(experiment, log.table.rows, threads, ended_by=ended_by)
        folder.write_summary(summary)
    say(closing_words(folder, summary, layout.local_size))
    return RunResult(folder.path, summary, stop.signal, callbacks, log.table.text())


def checked_experiment(options: Options) -> Experiment:
    """Assemble a run, and check that Lightning accepts its Trainer."""
    experiment = assemble(options)
    settings = experiment.trainer_settings
    with fresh_process_state(options["seed"]), quiet_lightning(), naming_flags(experiment.options):
        make_trainer(settings, experiment.layout, 1, user_objects(settings)[0], [])
    return experiment


def follow(layout: Layout) -> RunResult:
    """Be a rank other than the first, which chooses the options and the folder."""
    with process_group(layout), StopRequest(announce=False) as stop:
        options, folder, file = _tell_followers(layout, None)
        experiment = assemble(options)
        _require_same_inputs(experiment, folder)
        checkpoint = open_checkpoint(file, verify=False) if file else None
        _fit(experiment, folder, checkpoint, None, stop, show_progress=False)
    return RunResult(folder.path, {}, stop.signal)


def _claim_folder(
    options: Options, layers: Sequence[Mapping[str, Any]], stack: ExitStack, say: Say
) -> tuple[Experiment, RunFolder, Checkpoint | None]:
    settings = build(options, "")
    folder = RunFolder(Path(os.path.expanduser(settings.out))) if settings.out else None
    if settings.resume:
        folder = folder or newest_match(options)
    if settings.resume and folder and os.path.exists(folder.config):
        folder.saved_options()  # Leaves no lock file in a folder that is not a run's.
        stack.enter_context(folder.locked())
        resumption = Resumption(folder, say)
        experiment = checked_experiment(resumption.options(layers))
        with naming_flags(experiment.options):
            edits = resumption.begin(experiment)
        return replace(experiment, accepted_edits=edits), folder, resumption.checkpoint
    if folder:
        folder.require_unused()
    experiment = checked_experiment(options)
    folder = folder or RunFolder.new()
    stack.enter_context(folder.locked())
    folder.require_unused()  # Another process may have used it while the data loaded.
    if settings.export_channels and folder.channels.exists():
        raise InputError(f"--export_channels would overwrite {folder.channels}.")
    if settings.resume:
        say(f"There is no run to resume, so a new one starts in {folder.path}.")
    return experiment, folder, None


def _announce_resume(checkpoint: Checkpoint, layout: Layout, say: Say) -> None:
    say(f"Resuming after round {checkpoint.round}.")
    before = checkpoint.common["ranks"], checkpoint.common["threads"]
    if (device := checkpoint.common["device"]) not in (None, device_name(layout)):
        say(
            f"It was saved on {device}, and {device_name(layout)} may draw other noise, so the "
            "results will match an uninterrupted run's in distribution only."
        )
    elif before != (layout.world_size, torch.get_num_threads()):
        say(
            f"It was saved with {before[0]} rank(s) of {before[1]} thread(s), so the results "
            "will match an uninterrupted run's to rounding, not bit for bit."
        )


def _write_inputs(experiment: Experiment, folder: RunFolder) -> None:
    options, settings = experiment.options, experiment.settings
    write_text(folder.config, to_yaml(stored_options(options)))
    if not folder.study:  # It has one copy for all its trials.
        SourceCopy.of(folder.path).keep(own_sources(options))
    if settings.export_channels and experiment.channel:
        radio = build(options, "radio")
        run = options["data.num_nodes"], radio.num_antennas, settings.seed, settings.rounds
        shares = experiment.model.node_weights
        export_channels(experiment.channel, folder.channels, *run, radio, shares)


def _compile_solver(options: Options, say: Say) -> None:
    if options.get("solver") in SOLVERS:
        # Only a pause shows that no compiled code was cached.
        notice = threading.Timer(4, say, ["Compiling the solver, once for this installation."])
        notice.start()
        try:
            max_min_beamformer([[1j, 0j], [1j, 1j]], options["solver"])
        finally:
            notice.cancel()


def _tell_followers(layout: Layout, message: Any) -> Any:
    return NodeShard(layout.world_size, layout.rank, layout.world_size).share(message)[0]


def _require_same_inputs(experiment: Experiment, folder: RunFolder) -> None:
    """Each machine reads its own files, and a stale copy would silently change the results."""
    layout = experiment.layout
    if layout.machines == 1:
        return
    ours = socket.gethostname(), __version__, folder.lock.exists(), experiment.fingerprints
    views = NodeShard(layout.world_size, layout.rank, layout.world_size).share(ours)
    _, first_version, _, first_inputs = views[0]
    for host, version, sees_folder, inputs in views:
        if version != first_version:
            raise InputError(f"{host} has airfl-lightning {version}, not {first_version}.")
        if not sees_folder:
            raise InputError(f"{host} cannot see {folder.path}. Is --out on shared storage?")
        for option in changed(first_inputs, inputs):
            raise InputError(
                f"{described(option, experiment.options)} has other contents on {host} than on "
                "the first machine."
            )


def _fit(
    experiment: Experiment,
    folder: RunFolder,
    checkpoint: Checkpoint | None,
    log: RunLog | None,
    stop: StopRequest,
    show_progress: bool,
) -> tuple[list[str], list[Callback]]:
    """Train the rounds that are left. Returns what ended it early, and the user's callbacks."""
    settings, trainer_settings = experiment.settings, experiment.trainer_settings
    ended_early = bool(checkpoint and checkpoint.common["ended_early"])
    if checkpoint and (ended_early or checkpoint.round == settings.rounds):
        if log:
            log_closing_test(log, checkpoint.common["closing_test"])
        return [CALLBACKS] * ended_early, []
    # A candidate is scored by its last test, so only a callback could want the others.
    is_candidate = experiment.options["data.validation"] and folder.is_in_tuning
    is_scored_only = is_candidate and not trainer_settings.callbacks
    every = sys.maxsize if is_scored_only else settings.test_every
    tester = ReplicaTester(every, settings.test_samples)
    with (
        fresh_process_state(settings.seed),
        kernels(trainer_settings, experiment.layout),
        closing(SeedEachRound(settings.seed)) as seeding,
        quiet_lightning(),
        naming_flags(experiment.options),
        ExitStack() as stack,
    ):
        user_callbacks, user_loggers = user_objects(trainer_settings)
        base = FrozenKeeper(experiment.frozen, checkpoint)
        callbacks: list[Callback] = [base, Restore(checkpoint)] if checkpoint else [base]
        guard = stack.enter_context(closing(StateGuard(experiment, user_callbacks)))
        budget = BudgetGuard(experiment, log)
        callbacks += [
            budget,
            seeding,
            guard,
            experiment.aircomp,
            LoraError(),
            tester,
            *user_callbacks,
        ]
        callbacks += [CallbackAttributes(user_callbacks), LearnerAttributes()]
        wants_bar = show_progress and trainer_settings.enable_progress_bar
        if wants_bar and not has_progress_bar(callbacks):
            callbacks.append(RoundProgress())
        loggers = [log, *user_loggers] if log else []
        trainer = make_trainer(
            trainer_settings, experiment.layout, settings.rounds, callbacks, loggers
        )
        # Added late, since the constructor allows a Checkpoint only with Lightning's own format.
        keeper = RoundKeeper(experiment, folder, log, tester, stop, guard, budget, base)
        trainer.callbacks.append(keeper)  # type: ignore[attr-defined]
        try:
            trainer.fit(experiment.model, datamodule=experiment.data)
        except RuntimeError as error:  # Until a round has run, any callback might log the name.
            if not str(error).startswith("Early stopping conditioned"):
                raise
            raise InputError(
                f"--trainer.callbacks: EarlyStopping monitors {str(error).split('`')[1]}, which "
                "the run does not log. Name a column of metrics.csv, such as loss or accuracy."
            ) from None
        finally:
            experiment.data.teardown("fit")
    return budget.passed or [CALLBACKS] * keeper.ended_early, user_callbacks
