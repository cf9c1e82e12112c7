"""Checkpoints on disk: atomic, versioned, checked for damage, and loaded as plain data.

`round-R.ckpt` holds what is common and the first rank's nodes. Any other rank first writes its
nodes to a `.part` file beside it, so the `.ckpt` appears only when the set is complete. `frozen.pt`
holds those frozen tensors that building the network again would not give.

A checkpoint's keys:

- `round`, `num_nodes`, `input_shape`, `num_outputs`, `threads`, `ranks`, `device`: what ran.
- `tensors`, `first_node`: `weight/NAME`, `buffer/NAME` and the optimizer's state, each with a
  leading node axis.
- `aggregator`: this rank's share of the stages' state.
- `base`: the frozen tensors' checksums. `frozen`: those that changed, or in version 1 all.
- `optimizer_steps`, `callbacks`: what all nodes share, such as the airtime so far.
- `log`: the table so far, and the event file's length.
- `closing_test`: the last round's full test, if `test_every` or `test_samples` had left it out.
- `preprocessing`, `last_test`: for an export, the scaling and class names, and any full test.
- `ended_early`: whether a callback ended the run.
- `fingerprints`, `accepted_edits`: checksums of the inputs and the user's code, and edits so far.
- `results_revision`: how many corrections to results the release had.
- `options`: only compared. No class is loaded by a name in a checkpoint.
"""

import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import WriteError, atomic_write
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.migrations import current_checkpoint, current_part

FORMAT_VERSION = 2
_BASE = "frozen.pt"
_KEPT = 2
_NAME = re.compile(r"round-(\d+)\.(ckpt|\d+of\d+\.part)(\.partial)?")


class _Damaged(Exception):
    pass


@dataclass(frozen=True)
class Checkpoint:
    """An opened checkpoint. Its tensors are mapped from disk, so reading a few nodes is cheap."""

    file: Path
    common: dict[str, Any]
    parts: list[dict[str, Any]]

    @property
    def round(self) -> int:
        return int(self.common["round"])

    @property
    def aggregator_states(self) -> list[dict[str, Any]]:
        """The aggregator's state on each rank that saved one."""
        return [part["aggregator"] for part in self.parts if part["aggregator"]]

    def read_into(self, target: Tensor, key: str, nodes: range) -> Tensor:
        """Fill `target[len(nodes), ...]` from whichever ranks saved those nodes."""
        for part in self.parts:
            saved, first = part["tensors"].get(key), part["first_node"]
            if saved is None or saved.shape[1:] != target.shape[1:]:
                raise InputError(
                    f"{self.file} has no {key} that fits --model.network as it is now."
                )
            start, stop = max(nodes.start, first), min(nodes.stop, first + len(saved))
            if start < stop:
                rows = slice(start - nodes.start, stop - nodes.start)
                target.detach()[rows].copy_(saved[start - first : stop - first])
        return target

    def frozen_tensors(self) -> dict[str, Tensor]:
        """Those that the folder holds."""
        file = self.file.with_name(_BASE)
        try:
            once = _read(file, verify=True)["tensors"] if file.exists() else {}
        except _Damaged as damage:
            raise InputError(
                f"{damage}. Put a sound copy back, or delete it and give the network with the "
                "frozen weights that it had in the run."
            ) from damage
        return dict(once | self.common["frozen"])

    def constant(self, name: str) -> Tensor:
        """A buffer that was saved for each node, or under a sampler for the server."""
        key, server = f"buffer/{name}", self.common["server_model"] or {}
        rows = [row for part in self.parts for row in part["tensors"].get(key, ())]
        rows = rows or ([server[name]] if name in server else [])
        if not rows or not all(torch.equal(row, rows[0]) for row in rows):
            raise InputError(f"{self.file} has no {name} that fits --model.network as it is now.")
        return torch.as_tensor(rows[0])

    def close(self) -> None:
        """Unmap the files. Until then, deleting them frees no disk, and on Windows fails."""
        for part in self.parts:
            part.clear()


def save_checkpoint(
    folder: Path,
    round: int,
    shard: NodeShard,
    tensors: dict[str, Tensor],
    common: Callable[[], dict[str, Any]],
    aggregator: dict[str, Any],
) -> None:
    """Every rank brings its `tensors` and `aggregator` state; only the first calls `common`."""
    part = {"format_version": FORMAT_VERSION, "first_node": shard.nodes.start, "tensors": tensors}
    part["aggregator"] = aggregator
    failure = None
    if shard.rank > 0:
        try:
            _write(folder / _part_name(round, shard.rank, shard.world_size), part)
        except WriteError as error:
            failure = str(error)
    for message in filter(None, shard.share(failure)):
        raise WriteError(message)
    if shard.rank == 0:
        whole = part | {"round": round, "ranks": shard.world_size} | common()
        _write(folder / f"round-{round:06d}.ckpt", whole)
        _remove_old(folder)


def save_frozen(folder: Path, tensors: dict[str, Tensor]) -> None:
    """Write the frozen tensors that all of a run's checkpoints need."""
    if tensors:
        _write(folder / _BASE, {"format_version": FORMAT_VERSION, "tensors": tensors})
    else:  # A run that starts again must not find an earlier start's.
        (folder / _BASE).unlink(missing_ok=True)


def open_checkpoint(file: Path, verify: bool = True) -> Checkpoint:
    """Open one checkpoint and its parts."""
    run = RunFolder(file.parents[1])
    common = current_checkpoint(_read(file, verify), run.saved_options, run.read_summary)
    names = [_part_name(common["round"], r, common["ranks"]) for r in range(1, common["ranks"])]
    others = [current_part(_read(file.with_name(name), verify)) for name in names]
    return Checkpoint(file, common, [common, *others])


def newest_checkpoint(folder: Path, on_damage: Callable[[Path, str], None]) -> Checkpoint | None:
    """The latest sound checkpoint. `on_damage` hears of each later one, with the cause."""
    for _, file in sorted(_files(folder, ".ckpt"), reverse=True):
        try:
            return open_checkpoint(file)
        except _Damaged as damage:
            on_damage(file, str(damage))
    return None


def _part_name(round: int, rank: int, ranks: int) -> str:
    return f"round-{round:06d}.{rank}of{ranks}.part"


def _files(folder: Path, suffix: str = "") -> Iterator[tuple[int, Path]]:
    for file in folder.iterdir() if folder.is_dir() else ():
        if (match := _NAME.fullmatch(file.name)) and file.name.endswith(suffix):
            yield int(match[1]), file


def _write(file: Path, content: dict[str, Any]) -> None:
    try:
        file.parent.mkdir(exist_ok=True)
        with atomic_write(file) as stream:
            torch.save(content, stream)
    except WriteError:
        raise
    except (OSError, RuntimeError) as error:  # torch reports a full disk as a RuntimeError.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise WriteError(f"Cannot write {file}: {cause}") from error


def _read(file: Path, verify: bool) -> dict[str, Any]:
    try:
        if verify:
            # torch.load does not look at the checksums, so a flipped bit would load silently.
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum does not match")
        content: dict[str, Any] = torch.load(file, "cpu", weights_only=True, mmap=True)
        version = content["format_version"]
    except PermissionError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error
    except Exception as error:  # Damage shows up as almost any error.
        cause = str(error).partition("\n")[0][:80] or type(error).__name__
        raise _Damaged(f"{file} is damaged ({cause})") from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{file} has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade airfl-lightning."
        )
    return content


def _remove_old(folder: Path) -> None:
    kept = sorted(round for round, _ in _files(folder, ".ckpt"))[-_KEPT:]
    # Main files go first. Later rounds stay, since another rank may be writing one already.
    for round, file in sorted(_files(folder), key=lambda entry: entry[1].suffix != ".ckpt"):
        if round not in kept and round < kept[-1]:
            file.unlink(missing_ok=True)
