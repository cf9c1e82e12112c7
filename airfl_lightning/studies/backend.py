"""Where trials run, and with how many cores each."""

from collections.abc import Callable
from dataclasses import dataclass

from airfl_lightning.core.cores import usable_cores
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.options import Options
from airfl_lightning.studies.local_pool import LocalPool, visible_gpus
from airfl_lightning.studies.pool import Pool
from airfl_lightning.studies.study import Study

BACKENDS = ("local", "ray")
_ACCELERATOR = "trainer.accelerator"


@dataclass(frozen=True)
class Backend:
    """The flags of `airfl sweep` that choose the processes."""

    name: str
    workers: int | None
    address: str | None
    cpus_per_trial: int | None
    gpus_per_trial: float

    def __post_init__(self) -> None:
        check_choice("--backend", self.name, BACKENDS)
        check_number("--gpus_per_trial", self.gpus_per_trial, at_least=0, at_most=1)
        for name in ("workers", "cpus_per_trial"):
            if getattr(self, name) is not None:
                check_count(f"--{name}", getattr(self, name))
        if self.name == "local" and (self.address is not None or self.gpus_per_trial):
            flag = "--gpus_per_trial" if self.address is None else "--address"
            raise InputError(f"{flag} needs --backend ray.")
        if self.address is not None and not self.address.strip():
            raise InputError("--address is empty: give the cluster's HOST:PORT.")

    @property
    def default_options(self) -> Options:
        """What the study's own options are laid over."""
        return {_ACCELERATOR: "gpu"} if self.gpus_per_trial else {}

    def open(self, study: Study, module: str, say: Callable[[str], None]) -> Pool:
        """Start the processes that will call `module`'s functions."""
        if self.gpus_per_trial and not study.trains:
            raise InputError("--gpus_per_trial has no use in a study without training.")
        cores, threads = usable_cores(), self.cpus_per_trial or 1
        most = study.most_trials()
        workers = min(self.workers or max(1, cores // threads), most)
        if self.address is None and workers * threads > cores:
            say(f"{workers} worker(s) of {threads} thread(s) on {cores} core(s) will be slow.")
        if self.name == "ray":
            from airfl_lightning.studies.ray_pool import RayPool

            limit = self.workers if self.address else workers
            share = self.gpus_per_trial or (None if _may_use_gpu(study) else 0)
            return RayPool(self.address, limit, threads, share, module)
        return LocalPool(workers, threads, module, visible_gpus() if _may_use_gpu(study) else ())


def _may_use_gpu(study: Study) -> bool:
    given = [options.get(_ACCELERATOR, "cpu") for options in study.all_options]
    return study.trains and any(value not in ("cpu", ["cpu"]) for value in given)
