"""Running a run or a study again from its folder, which may come from another machine."""

import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import absolute_path
from airfl_lightning.options import Options, python_objects
from airfl_lightning.options.fingerprints import changed, read_by_code
from airfl_lightning.run.folder import DEFAULT_PARENT, RunFolder
from airfl_lightning.run.source_copy import SourceCopy, installed_version
from airfl_lightning.studies.agreement import agreement
from airfl_lightning.studies.folders import folder_of, is_run, read_tables
from airfl_lightning.studies.moved_inputs import missing_inputs, move_inputs, set_aside_data_folder
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import STUDY_FILE, read_study

# They change no number, and say where the first launch wrote, or how many machines it had.
_NOT_REPLAYED = ("out", "resume", "accept_edits", "trainer.logger", "trainer.num_nodes")
_ACCELERATOR = "trainer.accelerator"
Summaries = dict[Path, dict[str, Any]]


def replay(
    source: str,
    trust_code: bool,
    out: str | None,
    moved: Sequence[Sequence[str]],
    accelerator: str | None,
    workers: int | None,
) -> bool:
    """Do what `airfl replay` does, and return whether the numbers match."""
    folder = folder_of(source)
    copy, run = SourceCopy.of(folder), RunFolder(folder)
    record = copy.verified()
    if not trust_code:
        files = [run.config if is_run(folder) else folder / STUDY_FILE]
        files += [copy.path / name for name in sorted(record.checksums)]
        raise InputError(
            f"Replaying {folder} runs the code that it names and holds. Read these files, and "
            "add --trust_code if you trust them:" + "".join(f"\n  {file}" for file in files)
        )
    target = _new_folder(folder, out)
    recorded, summaries = read_tables(folder), _summaries(folder)
    study = None if is_run(folder) else Study.from_file(folder / STUDY_FILE)
    if not study and not recorded.trains:
        raise InputError(f"{folder} is one trial of a study of draws. Replay the study's folder.")
    if not study and workers is not None:
        raise InputError("--workers would have no effect: it is for a study.")
    parts = _parts_of(study) if study else [run.saved_options()]
    _adapt(parts, moved, accelerator)
    _require_inputs(parts, summaries, [copy.path / name for name in record.checksums])
    if not copy.path.exists():
        print(f"{folder} has no copy of its code, so the files that it names are used.")
    versions = "; ".join(_other_versions(record.versions, summaries))
    print(f"Other versions: {versions}." if versions else "The recorded versions are installed.")
    sys.stdout.flush()
    with copy.in_use():
        if study:
            for failure in run_study(study, target, workers).failed:
                print(failure, file=sys.stderr)
        else:
            from airfl_lightning.run.training import train

            train(*parts, out=target)
    matches, sentence = agreement(recorded, read_study(target) if study else read_tables(target))
    causes = dict.fromkeys(_other_conditions(summaries, _summaries(target)))
    print("", f"Replay: {target}", *causes, sentence, sep="\n")
    return matches


def _new_folder(folder: Path, out: str | None) -> Path:
    original = (RunFolder(folder).study or folder).resolve()
    if out is not None and not out.strip():
        raise InputError("--out must name a folder, but is empty.")
    target = Path(os.path.expanduser(out or DEFAULT_PARENT / f"{folder.resolve().name}-replay"))
    if target.resolve().is_relative_to(original):
        raise InputError(f"{target} is inside {original}, which is only read. Give another --out.")
    # A study would take the trials that it finds there for its own.
    if target.is_file() or any(target.glob("*")):
        raise InputError(f"{target} is not empty, and a replay starts afresh. Give another --out.")
    return target


def _parts_of(study: Study) -> list[Options]:
    """Its own mappings, so that changing them changes the study. `base` comes first."""
    named = (study.settings, study.variants, study.variant_tune)
    parts = [study.base, study.grid, study.tune, study.baseline]
    return parts + [part for by_name in named for part in by_name.values()]


def _adapt(
    parts: Sequence[Options], moved: Sequence[Sequence[str]], accelerator: str | None
) -> None:
    for part in parts:
        for name in (*_NOT_REPLAYED, "trainer.devices"):
            part.pop(name, None)
        if names := python_objects(part):
            raise InputError(
                f"{', '.join(names)} came from Python as an object, which a folder cannot hold. "
                "Ask for the script, or for a run that names its code as file.py:Name."
            )
    if accelerator:
        for part in [parts[0], *(part for part in parts if _ACCELERATOR in part)]:
            if isinstance(part.get(_ACCELERATOR), list):
                raise InputError(f"--accelerator cannot replace the study's swept {_ACCELERATOR}.")
            part[_ACCELERATOR] = accelerator
    move_inputs(parts, moved)
    for folder in set_aside_data_folder(parts):
        print(f"--data.dir {folder} is not here, so it is left out. --moved can point at it.")


def _require_inputs(parts: Sequence[Options], summaries: Summaries, code: list[Path]) -> None:
    lines = [
        f"{file} (--{option}): add --moved {shlex.quote(file)} ITS_PLACE_HERE"
        for file, option in missing_inputs(parts).items()
    ]
    keys = {k: v for one in summaries.values() for k, v in one.get("fingerprints", {}).items()}
    folders = [Path(), *(file.parent for file in code)]
    lines += [
        f"{file} (read by the code of --{option}): put it where that code looks, which is the "
        "working folder or beside the code's copy"
        for file, option in read_by_code(keys).items()
        if code and not any(absolute_path(f / os.path.expanduser(file)).exists() for f in folders)
    ]
    if lines:
        raise InputError(
            "A folder keeps no data, and these files are not on this machine:"
            + "".join(f"\n  {line}" for line in lines)
        )


def _summaries(folder: Path) -> Summaries:
    runs = [folder, *folder.glob("*/seed=*")]
    return {run.relative_to(folder): s for run in runs if (s := RunFolder(run).read_summary())}


def _other_versions(first: dict[str, str], summaries: Summaries) -> Iterator[str]:
    """A summary has those of its last launch, and is all that an earlier release kept."""
    records = [first, *(summary.get("versions", {}) for summary in summaries.values())]
    for package, was in dict.fromkeys(item for record in records for item in record.items()):
        if (now := installed_version(package)) != was:
            yield f"{package} was {was}, and is {now or 'not installed'} here"


def _other_conditions(recorded: Summaries, replayed: Summaries) -> Iterator[str]:
    for was, now in ((recorded[run], replayed[run]) for run in recorded if run in replayed):
        for name, part in changed(was.get("fingerprints", {}), now["fingerprints"]).items():
            yield f"Note:   Not as recorded: the {part} of --{name}."
        for key in ("device", "ranks", "threads", "results_revision"):
            if key in was and was[key] != now.get(key):
                yield f"Note:   `{key}` was {was[key]}, and is {now.get(key)} here."
        if was["accepted_edits"]:
            yield "Note:   The code was edited during the recorded run. The copy is its last form."
