"""A Lightning Trainer that takes nothing from the cluster's environment and prints nothing."""

import logging
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.learning import NodeShardingStrategy
from airfl_lightning.learning.guards import check_trainer
from airfl_lightning.options.python_object import loaded, objects_in
from airfl_lightning.options.settings import FIXED_TRAINER_ARGUMENTS, TrainerSettings
from airfl_lightning.run.lightning_twin import in_our_package
from airfl_lightning.run.ranks import Layout


class _StartedRanks(LightningEnvironment):
    """Tells Lightning about ranks that are already running."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._layout = layout
        self.set_world_size(layout.world_size)
        self.set_global_rank(layout.rank)

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._layout.local_rank

    def node_rank(self) -> int:
        return self._layout.rank // self._layout.local_size

    def teardown(self) -> None:
        """Leave the environment variables alone."""


_MEDDLING = {
    "BaseFinetuning",
    "BatchSizeFinder",
    "LearningRateFinder",
    "ModelPruning",
    "StochasticWeightAveraging",
    "WeightAveraging",
}


def make_trainer(
    settings: TrainerSettings,
    layout: Layout,
    rounds: int,
    callbacks: list[Callback],
    loggers: list[Logger],
) -> Trainer:
    """The Trainer of a run; raises `InputError` for settings that Lightning refuses."""
    passed_on = ("enable_model_summary", "detect_anomaly", "profiler")
    try:
        trainer = Trainer(
            accelerator="cuda" if layout.gpus else "cpu",
            devices=list(layout.gpus) or layout.local_size,
            num_nodes=layout.machines,
            strategy=NodeShardingStrategy() if layout.world_size > 1 else "auto",
            plugins=[_StartedRanks(layout)],
            precision=cast(Any, settings.precision),
            max_epochs=rounds,
            max_time=settings.max_time,
            callbacks=callbacks,
            logger=loggers or False,
            enable_progress_bar=has_progress_bar(callbacks),
            # Under SLURM, Lightning resumes from any hpc_ckpt_* file that it finds in this folder.
            default_root_dir=Path(tempfile.gettempdir(), f"airfl-unused-{uuid.uuid4().hex}"),
            **{name: getattr(settings, name) for name in passed_on},
            **FIXED_TRAINER_ARGUMENTS,
        )
    except MisconfigurationException as error:
        raise InputError(f"--trainer: {error}") from error
    check_trainer(trainer)
    return trainer


def user_objects(settings: TrainerSettings) -> tuple[list[Callback], list[Logger]]:
    """The callbacks and loggers that the options add."""
    callbacks = _instantiate("trainer.callbacks", settings.callbacks, "callbacks", Callback)
    if any(isinstance(callback, Checkpoint) for callback in callbacks):
        raise InputError(
            "--trainer.callbacks: a run saves its own checkpoints (--checkpoint_every)."
        )
    for callback in callbacks:
        _require_called(type(callback))
    if has_progress_bar(callbacks) and not settings.enable_progress_bar:
        raise InputError(
            "--trainer.callbacks has a progress bar, but --trainer.enable_progress_bar is false."
        )
    return callbacks, _instantiate("trainer.logger", settings.logger, "loggers", Logger)


def has_progress_bar(callbacks: list[Callback]) -> bool:
    """Whether one of them is a bar of Lightning's, which then replaces the run's own."""
    return any(isinstance(callback, ProgressBar) for callback in callbacks)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices, tips and guesses; its real warnings still show."""
    packages = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
    loggers = [logging.getLogger(name) for name in packages]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            warnings.filterwarnings("ignore", "Early stopping conditioned")  # Between two tests.
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _require_called(kind: type) -> None:
    """Refuse a callback that waits only for loops that a run does not have."""
    own = [vars(base) for base in kind.__mro__ if base.__name__ != "Callback"]
    hooks = [
        name for names in own for name in names if name[:3] == "on_" and name in vars(Callback)
    ]
    if hooks and all(name.startswith(("on_validation", "on_test")) for name in hooks):
        raise InputError(
            f"--trainer.callbacks {kind.__name__}: {hooks[0]} would never be called. Use "
            "on_train_epoch_end, where trainer.callback_metrics has the test of a tested round."
        )


def _instantiate(option: str, specs: Any, package: str, base: type) -> list[Any]:
    objects = []
    for spec in [] if specs is None else specs if isinstance(specs, list) else [specs]:
        name, made, arguments = _read_entry(option, spec, package)
        kind = made if isinstance(made, type) else type(made)
        ancestors = {parent.__name__ for parent in kind.__mro__ if "lightning" in parent.__module__}
        if base.__name__ not in ancestors:
            raise InputError(f"--{option} {name} is not a Lightning {base.__name__}.")
        if ancestors & _MEDDLING:
            raise InputError(
                f"--{option} {name} is refused: it would change the weights or the "
                "learning rate as if the K replicas were one model."
            )
        try:
            objects.append(in_our_package(made(**arguments) if made is kind or arguments else made))
        except Exception as error:  # A user's own class can fail in any way.
            raise InputError(f"--{option} {name}: {error}") from error
    return objects


def _read_entry(option: str, spec: Any, package: str) -> tuple[str, Any, dict[str, Any]]:
    """An entry's name, its class or instance, and the arguments for a class."""
    spec = {"class_path": spec} if isinstance(spec, str) else spec
    if not isinstance(spec, dict) or spec.keys() - {"init_args"} != {"class_path"}:
        raise InputError(
            f"--{option} takes entries of class_path and init_args, not {spec!r}. "
            "They add to the run's own."
        )
    name, arguments = spec["class_path"], loaded(option, spec.get("init_args") or {})
    if any(objects_in(name)):
        return name, loaded(option, name), arguments
    path = str(name) if "." in str(name) else f"pytorch_lightning.{package}.{name}"
    return path, import_object(f"--{option}", path), arguments
