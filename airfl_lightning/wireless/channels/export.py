"""Saving a run's channels in a file that `FromFile` replays bit for bit."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.files import atomic_write
from airfl_lightning.core.memory import require_memory
from airfl_lightning.wireless.channels.base import ChannelModel, checked_draw
from airfl_lightning.wireless.channels.formats import open_variables
from airfl_lightning.wireless.channels.variables import Variable

_FORMAT_VARIABLE = "airfl_channels_format"
_FORMAT = 1

# The fields of `Channels`, each with a leading round axis. Unknown positions are NaN. As in every
# channel file, `downlink` holds the coefficients that multiply the signal: the conjugates of q_k.
Recording = dict[str, NDArray[Any]]


def export_channels(
    model: ChannelModel, file: str | Path, num_nodes: int, num_antennas: int, seed: int, rounds: int
) -> None:
    """Write rounds 1 to `rounds` to an .npz file, atomically. `FromFile(path=file)` replays it."""
    check_export(num_nodes, num_antennas, rounds)
    model.check(num_nodes, num_antennas, seed, rounds)
    recording: dict[str, Any] = {
        name: np.empty(shape, dtype)
        for name, (shape, dtype) in _layout(rounds, num_nodes, num_antennas).items()
    }
    for index in range(rounds):
        channels = checked_draw(model, num_nodes, num_antennas, seed, index + 1)
        for name, array in recording.items():
            value = getattr(channels, name)
            array[index] = np.nan if value is None else value
    np.conjugate(recording["downlink"], out=recording["downlink"])
    recording[_FORMAT_VARIABLE] = _FORMAT
    with atomic_write(Path(file).expanduser()) as stream:
        np.savez_compressed(stream, **recording)


def check_export(num_nodes: int, num_antennas: int, rounds: int) -> None:
    """Refuse an export that is past the limit, or that would not fit in memory."""
    check_count("rounds", rounds)
    limits.EXPORTED_GAINS.check(
        "`export_channels` with this many `rounds`", rounds * num_nodes * num_antennas
    )
    layout = _layout(rounds, num_nodes, num_antennas).values()
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout)
    require_memory("`export_channels`", size, "Lower `rounds`.")


def read_export(file: Path) -> Recording | None:
    """What `export_channels` wrote, or None for any other file."""
    with open_variables("`path`", file) as variables:
        if _FORMAT_VARIABLE not in variables:
            return None
    if (version := Variable(file, _FORMAT_VARIABLE).read().tolist()) != _FORMAT:
        raise InputError(
            f"`path` {file} is an export of format {version}, "
            f"but this release reads format {_FORMAT}."
        )
    recording = {name: Variable(file, name).read() for name in _layout(1, 1, 1)}
    for name, (shape, _) in _layout(*(*recording["uplink"].shape, 1, 1, 1)[:3]).items():
        if recording[name].shape != shape:
            raise InputError(
                f"`path` {file} is an edited export: {name} has shape "
                f"{list(recording[name].shape)}, not {list(shape)}."
            )
    return recording


def _layout(rounds: int, nodes: int, antennas: int) -> dict[str, tuple[tuple[int, ...], type]]:
    return {
        "uplink": ((rounds, nodes, antennas), np.complex128),
        "downlink": ((rounds, nodes, antennas), np.complex128),
        "uplink_path_gain": ((rounds, nodes), np.float64),
        "downlink_path_gain": ((rounds, nodes), np.float64),
        "reciprocal": ((rounds,), np.uint8),
        "positions": ((rounds, nodes, 3), np.float64),
        "server_position": ((rounds, 3), np.float64),
    }
