"""Channels that were measured, ray-traced or exported, replayed from a file."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.channels.axes import ORDER
from airfl_lightning.wireless.channels.base import ChannelModel, Channels, check_path_gain
from airfl_lightning.wireless.channels.export import Recording, read_export
from airfl_lightning.wireless.channels.stored_link import StoredLink, check_entries, size_mismatch
from airfl_lightning.wireless.channels.units import MAGNITUDES, UNITS
from airfl_lightning.wireless.channels.variables import Variable


class FromFile(ChannelModel):
    """Channels from a NumPy, MATLAB, HDF5 or CSV file. The seed has no effect on them.

    The file holds the amplitude coefficients that multiply the sent signal, path loss included.
    Without a separate downlink the link is reciprocal. A node's path gain is its mean power over
    the antennas, subcarriers and all the file's rounds. The file is read once, on
    construction.

    Args:
        path: A .npy, .npz, .mat (v5 to v7.3), HDF5 or CSV file. An export needs no other option.
        variable: The array to read, if the file has several. MATLAB's syntax, counted from 1,
            reaches into cells and structs, as in H{2} or data.user{1:20}.h, where each range
            adds a leading axis. In HDF5 it is a dataset's path, as in site/uplink.
        axes: The array's axes in order, as in node,antenna,round. An axis named complex holds real
            and imaginary parts, one named subcarrier has the radio's num_subcarriers entries, one
            named path, ray, cluster or tap is summed, and any other name marks an extra axis.
            Square brackets pick entries, counted from 0, as in antenna,node[0:20],cell[1]. Needed
            unless the sizes allow only one order.
        imag_variable: The imaginary part, if it is an array of its own.
        imag_path: The file of the imaginary part, if it is another one.
        downlink_variable: The downlink's array.
        downlink_path: The downlink's file, if it is another one.
        downlink_axes: The downlink's axes, if they differ from the uplink's.
        downlink_imag_variable: The downlink's imaginary part, if it is an array of its own.
        downlink_imag_path: The file of the downlink's imaginary part, if it is another one.
        downlink_conjugated: The downlink's array holds the paper's q, with node k receiving
            q_k^H x, instead of the coefficients that multiply x.
        gain_db: A power gain on both directions, for files without path loss. The paper's nodes
            have about -69.
        repeat: Start again after the file's last round, or use a static channel in every round.
        units: What the entries are: amplitude (coefficients), or magnitudes without a phase as
            power (|h|^2), db (20 log10 |h|) or loss_db (its negative), for one antenna. If unset,
            amplitude, but entries that look like decibels are refused.
    """

    caches = ("_links", "_recording", "_export")

    def __init__(
        self,
        path: str,
        variable: str | None = None,
        axes: str | None = None,
        imag_variable: str | None = None,
        imag_path: str | None = None,
        downlink_variable: str | None = None,
        downlink_path: str | None = None,
        downlink_axes: str | None = None,
        downlink_imag_variable: str | None = None,
        downlink_imag_path: str | None = None,
        downlink_conjugated: bool = False,
        gain_db: float = 0.0,
        repeat: bool = False,
        units: str | None = None,
    ) -> None:
        if units is not None:
            check_choice("units", units, UNITS)
        check_number("gain_db", gain_db, at_least=-300, at_most=300)
        self._file = Path(path).expanduser()
        self._gain_db = gain_db
        self._repeat = repeat
        self._downlink_conjugated = downlink_conjugated
        self._links: list[StoredLink] = []
        self._recording: Recording | None = None
        downlink_details = {
            "downlink_axes": downlink_axes,
            "downlink_imag_variable": downlink_imag_variable,
            "downlink_imag_path": downlink_imag_path,
            "downlink_conjugated": downlink_conjugated or None,
        }

        self._export = read_export(self._file) if variable is None else None
        if self._export is not None:
            _refuse_any(
                f"does not apply to the export {self._file}, unless `variable` uplink "
                "makes it an ordinary file",
                axes=None if axes == ",".join(ORDER) else axes,
                units=units if units in MAGNITUDES else None,
                imag_variable=imag_variable,
                imag_path=imag_path,
                downlink_variable=downlink_variable,
                downlink_path=downlink_path,
                **downlink_details,
            )
            return

        uplink = StoredLink(Variable(self._file, variable), imag_path, imag_variable, axes, units)
        self._links.append(uplink)
        if downlink_path is None and downlink_variable is None:
            _refuse_any("needs `downlink_variable` or `downlink_path`", **downlink_details)
            return
        file = self._file if downlink_path is None else Path(downlink_path).expanduser()
        downlink = StoredLink(
            Variable(file, downlink_variable, "downlink_"),
            downlink_imag_path,
            downlink_imag_variable,
            axes if downlink_axes is None else downlink_axes,
            units,
        )
        if (imag_variable or imag_path) and not np.iscomplexobj(downlink.array):
            raise InputError(
                f"The uplink has an imaginary part, but {downlink.source} is real: "
                "give `downlink_imag_variable` or `downlink_imag_path`."
            )
        self._links.append(downlink)

    def draw(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Channels:
        return Channels(*self._fields(num_nodes, num_antennas, round, 1))

    def draw_subcarriers(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
    ) -> Sequence[Channels]:
        if self._is_flat(num_nodes, num_antennas):
            rounds = len(self._recording_for(num_nodes, num_antennas, 1)["uplink"])
            for link in self._links if band.num_subcarriers > 1 else ():
                link.check_flat(rounds, band.num_subcarriers)
            return super().draw_subcarriers(num_nodes, num_antennas, seed, round, band)
        up, down, *others = self._fields(num_nodes, num_antennas, round, band.num_subcarriers)
        return Channels.per_subcarrier(np.moveaxis(up, 2, 0), np.moveaxis(down, 2, 0), *others)

    def check(self, num_nodes: int, num_antennas: int, seed: int, rounds: int) -> None:
        self._recording_for(num_nodes, num_antennas, rounds)
        if self._is_flat(num_nodes, num_antennas):
            super().check(num_nodes, num_antennas, seed, rounds)

    def fingerprint(self) -> str:
        """SHA-256 of the arrays in use, so a file's name, date and other variables do not count."""
        digest = hashlib.sha256()
        for array in self._export.values() if self._export else (s.array for s in self._links):
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def _is_flat(self, num_nodes: int, num_antennas: int) -> bool:
        return _subcarriers(self._recording_for(num_nodes, num_antennas, 1)["uplink"]) == 1

    def _fields(self, num_nodes: int, num_antennas: int, round: int, wanted: int) -> list[Any]:
        """A round's arguments of `Channels`, with any subcarriers along the links' last axis."""
        check_count("The round", round)
        recording = self._recording_for(num_nodes, num_antennas, round)
        if (stored := _subcarriers(recording["uplink"])) != wanted:
            pick = f"subcarrier[0:{wanted}]" if wanted > 1 else "subcarrier[0]"
            advice = f", or pick {pick} in `axes`" * (wanted < stored and self._export is None)
            raise InputError(
                f"`path` {self._file} has {stored} subcarriers, but `num_subcarriers` is {wanted}. "
                f"Set it to {stored}{advice}."
            )
        index = (round - 1) % len(recording["uplink"])
        return [
            recording["uplink"][index],
            recording["downlink"][index].conj(),  # Node k receives q_k^H x.
            recording["uplink_path_gain"][index],
            recording["downlink_path_gain"][index],
            recording["reciprocal"][index],
            _if_known(recording["positions"][index]),
            _if_known(recording["server_position"][index]),
        ]

    def _recording_for(self, num_nodes: int, num_antennas: int, rounds: int) -> Recording:
        recording = self._recording
        if recording is None or recording["uplink"].shape[1:3] != (num_nodes, num_antennas):
            build = self._from_links if self._export is None else self._from_export
            recording = _amplified(build(num_nodes, num_antennas), self._gain_db)
            for name in ("uplink_path_gain", "downlink_path_gain"):
                check_path_gain(f"`path` {self._file}, `units` and `gain_db`", recording[name])
            self._recording = recording
        if (stored := len(recording["uplink"])) < rounds and not self._repeat:
            raise InputError(
                f"`path` {self._file} has {stored} round{'s' * (stored > 1)}, but the run "
                f"needs {rounds}. Lower `rounds`, or reuse the file with `repeat` true."
            )
        return recording

    def _from_export(self, num_nodes: int, num_antennas: int) -> Recording:
        assert self._export is not None
        if reason := size_mismatch(self._export["uplink"], num_nodes, num_antennas):
            raise InputError(f"`path` {self._file} has the wrong size: {reason}.")
        for name in ("uplink", "downlink"):
            check_entries(f"{name} in {self._file}", self._export[name])
        return self._export

    def _from_links(self, num_nodes: int, num_antennas: int) -> Recording:
        links = [link.coefficients(num_nodes, num_antennas) for link in self._links]
        uplink, downlink, rounds = links[0], links[-1], len(links[0])
        if len(downlink) != rounds:
            raise InputError(
                f"The uplink, {self._links[0].source}, has {rounds} rounds, but the downlink, "
                f"{self._links[1].source}, has {len(downlink)}. "
                "Pick as many of each, with round[:n] in `axes`."
            )
        if _subcarriers(uplink) != _subcarriers(downlink):
            raise InputError(
                f"The uplink, {self._links[0].source}, has {_subcarriers(uplink)} subcarriers, but "
                f"the downlink, {self._links[1].source}, has {_subcarriers(downlink)}."
            )
        return {
            "uplink": uplink,
            "downlink": downlink.conj() if self._downlink_conjugated else downlink,
            "uplink_path_gain": _mean_power(uplink),
            "downlink_path_gain": _mean_power(downlink),
            "reciprocal": np.full(rounds, len(links) == 1),
            "positions": np.full(rounds, np.nan),
            "server_position": np.full(rounds, np.nan),
        }


def _refuse_any(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` {reason}.")


def _subcarriers(link: NDArray[Any]) -> int:
    return link.shape[3] if link.ndim > 3 else 1


def _mean_power(link: NDArray[np.complex128]) -> NDArray[np.float64]:
    with np.errstate(over="ignore"):  # `check_path_gain` names the node.
        power = np.mean(np.abs(link) ** 2, axis=(0, *range(2, link.ndim)))
    return np.broadcast_to(power, link.shape[:2])


def _amplified(recording: Recording, gain_db: float) -> Recording:
    if gain_db == 0:
        return recording
    scaled = dict(recording)
    for name in ("uplink", "downlink"):
        scaled[name] = recording[name] * 10 ** (gain_db / 20)
        scaled[f"{name}_path_gain"] = recording[f"{name}_path_gain"] * 10 ** (gain_db / 10)
    return scaled


def _if_known(position: NDArray[Any]) -> NDArray[Any] | None:
    return None if np.isnan(position.flat[0]) else position
