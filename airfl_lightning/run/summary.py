"""`summary.json`, and the closing words of a run."""

import platform
import shlex
import shutil
import statistics
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from airfl_lightning.core.version import __version__
from airfl_lightning.options import python_objects, replay_notice, with_flags
from airfl_lightning.options.budgets import budgets_of
from airfl_lightning.run.corrections import REVISION
from airfl_lightning.run.device import device_name, kernel_notice
from airfl_lightning.run.experiment import Experiment
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.metrics_table import Row

FORMAT_VERSION = 1
CALLBACKS = "trainer.callbacks"
# The paper's experiment learns at about -20 dB.
_DROWNED_DB = -40


def summarise(
    experiment: Experiment,
    rows: list[Row],
    threads: int,
    error: str | None = None,
    ended_by: Sequence[str] = (),
) -> dict[str, Any]:
    """The result of a run. `ended_by` are the options that ended it before its last round."""
    last = rows[-1] if rows else {"round": 0}
    errors = [row["mse"] for row in rows if "mse" in row]
    ended_by = ["rounds"] if last["round"] == experiment.settings.rounds else ended_by
    data, layout = experiment.data.describe(), experiment.layout
    libraries = ("torch", "pytorch-lightning", "numpy", "numba")
    return {
        "format_version": FORMAT_VERSION,
        "status": "failed" if error else "finished" if ended_by else "stopped",
        "error": error,
        "round": last["round"],
        "rounds": experiment.settings.rounds,
        "budgets": budgets_of(experiment.options),
        "ended_by": [] if error else list(ended_by),
        "accuracy": last.get("accuracy"),
        "loss": last.get("loss"),
        **{key: last[key] for key in last.keys() & {"perplexity"}},
        "median_mse": statistics.median(errors) if errors else None,
        "silent_rounds": sum(row.get("senders") == 0 for row in rows),
        "last_round": last,
        "dataset": data.dataset,
        "dataset_notice": with_flags(data.notice, experiment.options),
        "notices": notices(experiment),
        "python_objects": python_objects(experiment.options),
        "is_sample": data.is_sample,
        "label_counts": None if data.label_counts is None else data.label_counts.tolist(),
        "fingerprints": experiment.fingerprints,
        "results_revision": REVISION,
        "accepted_edits": experiment.accepted_edits,
        "device": device_name(layout),
        "ranks": layout.world_size,
        "threads": threads,
        "execution": experiment.model.plan.execution,
        "versions": {
            "airfl-lightning": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in libraries},
        },
    }


def notices(experiment: Experiment) -> list[str]:
    """What the user should know of a run that goes ahead all the same."""
    found = (
        experiment.settings.notice,
        getattr(experiment.aircomp, "notice", ""),
        replay_notice(experiment.options),
        kernel_notice(experiment.trainer_settings, experiment.layout),
    )
    return list(filter(None, found))


def closing_words(folder: RunFolder, summary: dict[str, Any], devices: int) -> str:
    """The result, where it is, and what to run next."""
    path = shlex.quote(str(folder.path))
    figures = {
        "accuracy": "accuracy",
        "loss": "test loss",
        "perplexity": "perplexity",
        "median_mse": "median MSE",
    }
    result = ", ".join(
        f"{label} {summary[key]:.4g}"
        for key, label in figures.items()
        if summary.get(key) is not None
    )
    lines = [
        f"{summary['status'].capitalize()} at round {summary['round']} of {summary['rounds']}"
        f"{result and ': '}{result}.",
        f"Data:   {summary['dataset_notice']}",
        f"Run:    {folder.path}",
        f"View:   {_program('tensorboard')} --logdir {path}",
    ]
    for link in ("downlink", "uplink"):
        if (snr := summary["last_round"].get(f"{link}_snr_db", 0)) < _DROWNED_DB:
            advice = "Check the --radio powers and noise against this channel."
            lines.insert(1, f"Note:   The last round's {link} SNR was {snr:.0f} dB. {advice}")
    if silent := summary["silent_rounds"]:
        lines.insert(1, f"Note:   No node transmitted in {silent} of {summary['round']} rounds.")
    if ending := _ending(summary):
        lines.insert(1, f"Note:   {ending}")
    if summary["status"] == "stopped" and summary["python_objects"]:
        lines.append(f"Resume: the same call, with out={str(folder.path)!r} and resume=True")
    elif summary["status"] == "stopped":
        ranks = f" --trainer.devices {devices}" if devices > 1 else ""
        lines.append(f"Resume: {_program('airfl')} train --out {path} --resume{ranks}")
    return "\n".join(lines)


def _ending(summary: dict[str, Any]) -> str:
    budgets, causes = summary["budgets"], summary["ended_by"]
    if passed := " and ".join(f"--{n} {budgets[n]:.10g}" for n in causes if n in budgets):
        if not summary["round"]:
            return f"Not one round fits {passed}, so the network is untrained."
        return f"Round {summary['round'] + 1} would have passed {passed}."
    if budgets and causes == ["rounds"]:
        return "--rounds ended the run before its budget did."
    return "One of --trainer.callbacks ended the run early." * (CALLBACKS in causes)


def _program(name: str) -> str:
    """A command that works as printed, even if the virtual environment is not active."""
    beside = Path(sys.executable).with_name(name)
    if shutil.which(name) == str(beside):
        return name
    if beside.exists():
        near = beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
        return shlex.quote(str(near))
    module = {"airfl": "airfl_lightning", "tensorboard": "tensorboard.main"}[name]
    return f"{shlex.quote(sys.executable)} -m {module}"
