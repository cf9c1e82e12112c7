"""Saving a run's channels in a file that `FromFile` replays bit for bit."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.files import atomic_write
from airfl_lightning.core.memory import require_memory
from airfl_lightning.wireless.channels.base import ChannelModel, Channels, checked_draw
from airfl_lightning.wireless.channels.formats import open_variables
from airfl_lightning.wireless.channels.variables import Variable
from airfl_lightning.wireless.radio import Radio

_FORMAT_VARIABLE = "airfl_channels_format"
# In the second format, the links have a last axis of subcarriers.
_FLAT, _BROADBAND = 1, 2
_LINKS = ("uplink", "downlink")

# The fields of `Channels`, each with a leading round axis. Unknown positions are NaN. As in every
# channel file, `downlink` holds the coefficients that multiply the signal: the conjugates of q_k.
Recording = dict[str, NDArray[Any]]


def export_channels(
    model: ChannelModel,
    file: str | Path,
    num_nodes: int,
    num_antennas: int,
    seed: int,
    rounds: int,
    radio: Radio | None = None,
    weights: ArrayLike | None = None,
) -> None:
    """Write rounds 1 to `rounds` to an .npz file, atomically. `FromFile(path=file)` replays it.

    With a run's `radio` it holds the subcarriers, and a surface as that run steers it.
    `weights` are the nodes' shares of that run's global gradient, if they are unequal.

    The scalar `airfl_channels_format` is 1, or 2 if the links have a last axis of subcarriers.
    Unknown positions are NaN. A surface's three links are not kept, so with `csi_error` its replay
    draws other estimates.
    """
    check_export(num_nodes, num_antennas, rounds)
    if radio is not None and radio.num_antennas != num_antennas:
        raise InputError(f"`num_antennas` is {num_antennas}, but {radio.num_antennas} in `radio`.")
    shares = None if weights is None else _checked_weights(weights, num_nodes, radio)
    model.check(num_nodes, num_antennas, seed, rounds)

    def subcarriers(round: int) -> list[Channels]:
        if radio is None:
            return [checked_draw(model, num_nodes, num_antennas, seed, round)]
        sounding = radio.sounding(num_nodes, seed, round, shares)
        return [known.channels for known in model.sound(sounding)]

    count = len(subcarriers(1))
    check_export(num_nodes, num_antennas, rounds, count)
    recording: dict[str, Any] = {
        name: np.empty(shape, dtype)
        for name, (shape, dtype) in _layout(rounds, num_nodes, num_antennas, count).items()
    }
    for index in range(rounds):
        drawn = subcarriers(index + 1)
        for name, array in recording.items():
            array[index] = _stored(name, drawn, count)
    np.conjugate(recording["downlink"], out=recording["downlink"])
    recording[_FORMAT_VARIABLE] = _FLAT if count == 1 else _BROADBAND
    with atomic_write(Path(file).expanduser()) as stream:
        np.savez_compressed(stream, **recording)


def _checked_weights(weights: ArrayLike, num_nodes: int, radio: Radio | None) -> Real:
    if radio is None:
        raise InputError("`weights` needs the run's `radio`.")
    shares = np.asarray(weights, np.float64)
    if shares.shape != (num_nodes,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise InputError(f"`weights` must be {num_nodes} shares, none negative and not all zero.")
    return shares


def _stored(name: str, subcarriers: list[Channels], count: int) -> Any:
    first, *others = values = [getattr(channels, name) for channels in subcarriers]
    if len(values) != count:
        raise InputError("`export_channels` needs a band that is flat in all rounds or in none.")
    if name in _LINKS and count > 1:
        return np.stack(values, axis=-1)
    if not all(other is first or np.array_equal(other, first) for other in others):
        raise InputError(f"`export_channels` holds one {name}, but the subcarriers' differ.")
    return np.nan if first is None else first


def check_export(num_nodes: int, num_antennas: int, rounds: int, num_subcarriers: int = 1) -> None:
    """Refuse an export that is past the limit, or that would not fit in memory."""
    check_count("rounds", rounds)
    limits.EXPORTED_GAINS.check(
        "`export_channels` with this many `rounds`",
        rounds * num_nodes * num_antennas * num_subcarriers,
    )
    layout = _layout(rounds, num_nodes, num_antennas, num_subcarriers).values()
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout)
    require_memory("`export_channels`", size, "Lower `rounds`.")


def read_export(file: Path) -> Recording | None:
    """What `export_channels` wrote, or None for any other file."""
    with open_variables("`path`", file) as variables:
        if _FORMAT_VARIABLE not in variables:
            return None
    if (version := Variable(file, _FORMAT_VARIABLE).read().tolist()) not in (_FLAT, _BROADBAND):
        raise InputError(
            f"`path` {file} is an export of format {version}, "
            f"but this release reads formats {_FLAT} and {_BROADBAND}."
        )
    recording = {name: Variable(file, name).read() for name in _layout(1, 1, 1)}
    sizes = (*recording["uplink"].shape, 1, 1, 1, 1)[: 3 if version == _FLAT else 4]
    for name, (shape, _) in _layout(*sizes).items():
        if recording[name].shape != shape:
            raise InputError(
                f"`path` {file} is an edited export: {name} has shape "
                f"{list(recording[name].shape)}, not {list(shape)}."
            )
    return recording


def _layout(
    rounds: int, nodes: int, antennas: int, subcarriers: int = 1
) -> dict[str, tuple[tuple[int, ...], type]]:
    link = (rounds, nodes, antennas, subcarriers)[: 3 if subcarriers == 1 else 4]
    return {
        **dict.fromkeys(_LINKS, (link, np.complex128)),
        "uplink_path_gain": ((rounds, nodes), np.float64),
        "downlink_path_gain": ((rounds, nodes), np.float64),
        "reciprocal": ((rounds,), np.uint8),
        "positions": ((rounds, nodes, 3), np.float64),
        "server_position": ((rounds, 3), np.float64),
    }
