"""The options of the run itself, and those of Lightning's Trainer that are safe to set."""

import difflib
import inspect
import re
from dataclasses import dataclass
from typing import Any, Literal

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.options.naming import with_flags


@dataclass(frozen=True)
class RunSettings:
    """Length, seed and storage of a run.

    Args:
        seed: Selects placement, fading, noise, data and initial weights.
        rounds: Rounds of training.
        out: The run folder. By default a new one under runs/.
        resume: Continue the run in --out, or without it the newest under runs/ with these options.
        test_every: Test the replicas every so many rounds, and always after the last.
        test_samples: Test each replica on so many samples of its own, and on all after the last
            round.
        resync_every: Broadcast the server's own model to all nodes every so many rounds.
        checkpoint_every: Save a checkpoint every so many rounds.
        checkpoint_minutes: Save a checkpoint when this long has passed since the last.
        export_channels: Also write every round's channels to channels.npz in the run folder.
        accept_edits: With --resume, go on although your own code was edited, and record that.
    """

    seed: int = 0
    rounds: int = 50
    out: str | None = None
    resume: bool = False
    test_every: int = 1
    resync_every: int | None = None
    checkpoint_every: int | None = None
    checkpoint_minutes: float = 5.0
    export_channels: bool = False
    accept_edits: bool = False
    test_samples: int | None = None

    def __post_init__(self) -> None:
        check_count("--seed", self.seed, minimum=0)
        check_count("--rounds", self.rounds)
        check_count("--test_every", self.test_every)
        if self.test_samples is not None:
            check_count("--test_samples", self.test_samples, minimum=2)
        check_number("--checkpoint_minutes", self.checkpoint_minutes, above=0)
        if self.checkpoint_every is not None:
            check_count("--checkpoint_every", self.checkpoint_every)
        if self.out is not None and not self.out.strip():
            raise InputError("--out must name a folder, but is empty.")
        if self.out is not None and "\0" in self.out:
            raise InputError(f"--out must name a folder, not {self.out!r}.")
        if self.accept_edits and not self.resume:
            raise InputError("--accept_edits would have no effect without --resume.")

    @property
    def notice(self) -> str:
        """What is allowed, since the run may be extended, but does nothing yet."""
        if self.resync_every and self.resync_every > self.rounds:
            return (
                f"--resync_every {self.resync_every} has no effect in a run of "
                f"--rounds {self.rounds}: it ends before the first resynchronisation."
            )
        return ""


#: Trainer arguments that the run sets itself.
FIXED_TRAINER_ARGUMENTS: dict[str, Any] = {
    "enable_checkpointing": False,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "accumulate_grad_batches": 1,
    "gradient_clip_val": None,
    "use_distributed_sampler": False,
    "sync_batchnorm": False,
}
_ADVISED = ("model.clip_norm", "model.local_steps", "data.batch_size", "trainer.devices")
_INSTEAD = {
    ("max_epochs", "min_epochs", "max_steps", "min_steps", "fast_dev_run"): "use --rounds",
    ("check_val_every_n_epoch", "val_check_interval", "limit_val_batches"): "use --test_every",
    ("limit_train_batches", "overfit_batches"): "a round is one batch; use --data.batch_size",
    ("enable_checkpointing",): "use --checkpoint_every or --checkpoint_minutes",
    ("default_root_dir",): "use --out",
    ("log_every_n_steps",): "every round is logged",
    ("sync_batchnorm",): "it would mix different nodes' statistics",
    ("gradient_clip_algorithm",): "use --model.clip_norm",
}


@dataclass(frozen=True)
class TrainerSettings:
    """Lightning's options. Its others would change the simulation, and are refused with the reason.

    Args:
        accelerator: cpu, gpu (CUDA), or auto for a GPU if there is one.
        devices: Ranks on each machine that share out the edge nodes: a count, a list of GPU
            indices, or auto for all GPUs.
        num_nodes: Machines, not edge nodes. Each needs MASTER_ADDR, MASTER_PORT and NODE_RANK.
        precision: 32-true, 64-true, or bf16-mixed for the network alone.
        deterministic: Use kernels that repeat bit for bit. Where an operation has none, true fails
            and warn goes on. By default warn on a GPU.
        benchmark: Let cuDNN choose kernels by timing them, so that runs repeat only to rounding.
        enable_progress_bar: Show the progress bar.
        enable_model_summary: Print Lightning's table of the model.
        detect_anomaly: Have autograd find the operation that makes a NaN.
        profiler: simple, advanced or pytorch. The report goes to the run folder.
        max_time: Stop and save after this long, as DD:HH:MM:SS.
        callbacks: More callbacks, as a list of class_path and init_args.
        logger: More loggers, in the same form.
        tf32: Let a GPU round the network's products to TF32. The signals never are.
    """

    accelerator: str = "cpu"
    devices: int | list[int] | Literal["auto"] = 1
    num_nodes: int = 1
    precision: str | int = "32-true"
    deterministic: bool | Literal["warn"] | None = None
    benchmark: bool | None = None
    enable_progress_bar: bool = True
    enable_model_summary: bool = False
    detect_anomaly: bool = False
    profiler: Literal["simple", "advanced", "pytorch"] | None = None
    max_time: str | None = None
    callbacks: Any = None
    logger: Any = None
    tf32: bool = False

    def __post_init__(self) -> None:
        from airfl_lightning.learning.guards import CORRUPTING

        check_count("--trainer.num_nodes", self.num_nodes)
        limits.RANKS.check("--trainer.devices", self.devices)
        if self.max_time is not None and not re.fullmatch(r"\d{1,6}(:\d\d){3}", self.max_time):
            raise InputError(f"--trainer.max_time must be DD:HH:MM:SS, not {self.max_time!r}.")
        if str(self.precision) not in ("32", "32-true", "64", "64-true", "bf16-mixed"):
            reason = CORRUPTING["precision"]
            raise InputError(f"--trainer.precision {self.precision} is refused: {reason}.")
        if self.accelerator not in ("cpu", "gpu", "cuda", "auto"):
            reason = f": {CORRUPTING['accelerator']}" if self.accelerator == "mps" else ""
            raise InputError(
                f"--trainer.accelerator must be cpu, gpu or auto, not {self.accelerator}{reason}."
            )
        if self.tf32 and (self.accelerator == "cpu" or self.double_precision):
            raise InputError(
                "--trainer.tf32 would have no effect: it needs --trainer.accelerator gpu, "
                "in single precision."
            )

    @property
    def double_precision(self) -> bool:
        """Whether parameters and signals have 64 bits."""
        return str(self.precision).startswith("64")


def accepts_fixed(name: str, value: Any) -> bool:
    """Whether a Trainer option asks for what happens anyway; raises if it asks for more."""
    if difflib.get_close_matches(name, TrainerSettings.__annotations__, cutoff=0.8):
        return False  # None of Lightning's is that close, so a slip need not wait for its import.
    from pytorch_lightning import Trainer

    from airfl_lightning.learning.guards import CORRUPTING

    parameter = inspect.signature(Trainer).parameters.get(name)
    if parameter is None:
        return False
    if value == FIXED_TRAINER_ARGUMENTS.get(name, parameter.default):
        return True
    reasons = CORRUPTING | {key: why for keys, why in _INSTEAD.items() for key in keys}
    reason = with_flags(reasons.get(name, "the simulation has no use for it"), _ADVISED)
    raise InputError(f"--trainer.{name} is refused: {reason}.")
