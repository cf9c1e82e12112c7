"""A reflecting surface's three links, replayed from a file."""

import hashlib
from pathlib import Path

import numpy as np

from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.wireless.channels.base import check_path_gain
from airfl_lightning.wireless.channels.phases import SurfacePhases
from airfl_lightning.wireless.channels.steered import Paths, Scene, Steered
from airfl_lightning.wireless.channels.units import refuse_apparent_decibels
from airfl_lightning.wireless.channels.variables import Variable

_AXES = {
    "direct": ("node", "antenna"),
    "surface_to_server": ("antenna", "element"),
    "node_to_surface": ("node", "element"),
}


class SurfaceFromFile(Steered):
    """A surface whose three links come from a NumPy, MATLAB or HDF5 file.

    They are amplitude coefficients that multiply the sent signal, path loss included. A link
    without a round axis is the same in all rounds. Mean gains are taken over the file's rounds.

    Args:
        path: The file.
        phases: max-min (chosen with the beam, for the weakest node), random, or your own
            SurfacePhases as module.Name or file.py:Name.
        phase_bits: Round the phases to this many bits.
        direct_variable: The links between nodes and antennas, in FromFile's syntax. May be zero.
        surface_to_server_variable: The links between antennas and elements.
        node_to_surface_variable: The links between nodes and elements.
        direct_axes: Its axes in order. If unset, node,antenna, with round first if it has three.
        surface_to_server_axes: Likewise; if unset, antenna,element.
        node_to_surface_axes: Likewise; if unset, node,element.
        downlink_path: A file with the same variables and axes for the downlink. Without one, the
            links are reciprocal.
        repeat: Start again after the file's last round, or use static links in every round.
    """

    caches = ("_directions",)

    def __init__(
        self,
        path: str,
        phases: str | SurfacePhases = "max-min",
        phase_bits: int | None = None,
        direct_variable: str = "direct",
        surface_to_server_variable: str = "surface_to_server",
        node_to_surface_variable: str = "node_to_surface",
        direct_axes: str | None = None,
        surface_to_server_axes: str | None = None,
        node_to_surface_axes: str | None = None,
        downlink_path: str | None = None,
        repeat: bool = False,
    ) -> None:
        self.steer_by(phases, phase_bits)
        layout = {
            "direct": (direct_variable, direct_axes),
            "surface_to_server": (surface_to_server_variable, surface_to_server_axes),
            "node_to_surface": (node_to_surface_variable, node_to_surface_axes),
        }
        files = {"path": path} | ({} if downlink_path is None else {"downlink_path": downlink_path})
        self._directions = [_StoredPaths(option, file, layout) for option, file in files.items()]
        if len({stored.elements for stored in self._directions}) > 1:
            raise InputError("`path` and `downlink_path` have different numbers of elements.")
        self._repeat = repeat

    def scene(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Scene:
        check_count("The round", round)
        self._check_sizes(num_nodes, num_antennas, round)
        paths = [stored.at(round) for stored in self._directions]
        return Scene(paths[0], paths[-1])

    def check(self, num_nodes: int, num_antennas: int, seed: int, rounds: int) -> None:
        self._check_sizes(num_nodes, num_antennas, rounds)
        super().check(num_nodes, num_antennas, seed, rounds)

    def fingerprint(self) -> str:
        """SHA-256 of the arrays in use."""
        digest = hashlib.sha256()
        for link in (link for stored in self._directions for link in stored.links):
            digest.update(str(link.shape).encode())
            digest.update(link.data)
        return digest.hexdigest()

    def _check_sizes(self, num_nodes: int, num_antennas: int, rounds: int) -> None:
        for stored in self._directions:
            if (size := stored.links[0].shape[1:]) != (num_nodes, num_antennas):
                raise InputError(
                    f"{stored.source} has {size[0]} nodes and {size[1]} antennas, but `num_nodes` "
                    f"is {num_nodes} and `num_antennas` is {num_antennas}."
                )
            if stored.rounds < rounds and not self._repeat:
                raise InputError(
                    f"{stored.source} ends after round {stored.rounds}, but the run needs "
                    f"{rounds}. Lower `rounds`, or reuse the file with `repeat` true."
                )


class _StoredPaths:
    """One direction's three links, each with a leading round axis."""

    def __init__(self, option: str, path: str, layout: dict[str, tuple[str, str | None]]) -> None:
        file = Path(path).expanduser()
        self.source = f"`{option}` {file}"
        self.links = direct, to_server, to_surface = [
            _read(Variable(file, variable, f"{name}_", option), name, axes)
            for name, (variable, axes) in layout.items()
        ]
        (_, nodes, antennas), self.elements = direct.shape, to_server.shape[2]
        self.rounds = max(len(link) for link in self.links)
        agree = (to_server.shape[1], *to_surface.shape[1:]) == (antennas, nodes, self.elements)
        if not agree or any(len(link) not in (1, self.rounds) for link in self.links):
            shapes = (
                f"{name} as [round, {', '.join(axes)}] is {list(link.shape)}"
                for (name, axes), link in zip(_AXES.items(), self.links, strict=True)
            )
            raise InputError(
                f"The links of {self.source} disagree: {'; '.join(shapes)}. "
                "Name their order in `direct_axes` and the like."
            )
        with np.errstate(over="ignore", invalid="ignore"):  # `check_path_gain` names the node.
            powers = [np.mean(np.abs(link) ** 2, axis=0) for link in self.links]
            self.gains = powers[0].mean(axis=1), powers[1].mean(axis=0), powers[2]
            check_path_gain(f"The links of {self.source}", self.at(1).path_gain)
        reflected = (to_surface != 0) & to_server.any(axis=1, keepdims=True)
        for index, node in np.argwhere(~(direct.any(axis=2) | reflected.any(axis=2))):
            raise InputError(f"{self.source}: node {node} has no path in round {index + 1}.")

    def at(self, round: int) -> Paths:
        direct, to_server, to_surface = (link[(round - 1) % len(link)] for link in self.links)
        return Paths(direct, to_server, to_surface, self.gains)


def _read(source: Variable, name: str, axes: str | None) -> Complex:
    array, order = source.read(), ["round", *_AXES[name]]
    names = order[array.ndim < 3 :] if axes is None else axes.replace(" ", "").split(",")
    if sorted(names) not in (sorted(order), sorted(order[1:])):
        raise InputError(
            f"`{name}_axes` must name {order[1]}, {order[2]} and perhaps round, not {axes}."
        )
    if array.ndim > len(names) or not array.size:
        raise InputError(
            f"{source} has shape {list(array.shape)}, but `{name}_axes` is {','.join(names)}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{source} has an entry that is NaN or infinite.")
    refuse_apparent_decibels(str(source), array, "Store complex amplitude coefficients.")
    # MATLAB drops trailing axes of length 1.
    array = array.reshape((*array.shape, 1, 1, 1)[:3])
    places = [[*names, "round"].index(axis) for axis in order]
    return np.ascontiguousarray(array.transpose(places), np.complex128)
