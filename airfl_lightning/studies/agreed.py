"""Remembering which trials' saved configs agree with their options.

Parsing one config takes longer than a small trial does, and every launch would parse them all.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from airfl_lightning.core.files import write_text
from airfl_lightning.core.version import __version__
from airfl_lightning.studies.trials import Trial

_FILE = ".agreed"


def recall(trials: Iterable[Trial], out: Path) -> None:
    """Set `agrees` where neither the config nor the options have changed since they agreed."""
    known = _read(out)
    for trial in trials:
        trial.agrees = _checksum(trial) in known


def remember(trials: Iterable[Trial], out: Path) -> None:
    """Note the trials that have finished in this launch, or were checked in it."""
    known = _read(out)
    if new := {_checksum(t) for t in trials if not t.agrees and t.result()} - known:
        write_text(out / _FILE, "\n".join(sorted(known | new)))


def _read(out: Path) -> set[str]:
    with suppress(OSError):
        return set((out / _FILE).read_text(encoding="ascii", errors="ignore").split())
    return set()


def _checksum(trial: Trial) -> str:
    with suppress(OSError):
        wanted = json.dumps([__version__, sorted(trial.options.items())]).encode()
        return hashlib.sha256(wanted + trial.folder.config.read_bytes()).hexdigest()[:32]
    return ""
