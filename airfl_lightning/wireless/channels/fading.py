"""Rician and Rayleigh block fading on top of the geometry's path loss."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.wireless.channels.base import ChannelModel, Channels
from airfl_lightning.wireless.channels.geometry import (
    AXES,
    PAPER_AREA,
    PAPER_SERVER_POSITION,
    Geometry,
)

_DRAWING_METHODS = ("draw", "draw_subcarriers", "sound", "taps")


class _Placement(NamedTuple):
    """What stays fixed over a run. `unfaded` has the path gains and positions, checked once."""

    key: tuple[int, int, int]
    unfaded: Channels
    direct: NDArray[np.complex128]
    scatter_amplitude: NDArray[np.complex128]


class Scattering:
    """CN(0, 1) entries that follow `s_t = rho s_(t-1) + sqrt(1 - rho^2) w_t` from `s_1 = w_1`."""

    caches = ("_last",)

    def __init__(self, stream: Stream, correlation: float, *address: int) -> None:
        self._stream, self._address = stream, address
        self._correlation = correlation
        self._last: tuple[tuple[int, int, int], int, NDArray[np.complex128]] | None = None

    def at(
        self, num_nodes: int, num_antennas: int, seed: int, round: int
    ) -> NDArray[np.complex128]:
        def innovation(at_round: int) -> NDArray[np.complex128]:
            rng = generator(seed, self._stream, at_round, *self._address)
            return complex_normal(rng, num_nodes, num_antennas)

        rho = self._correlation
        if rho == 0:
            return innovation(round)
        key, last = (num_nodes, num_antennas, seed), self._last
        if last is None or last[0] != key or last[1] > round:
            last = (key, 1, innovation(1))
        _, reached, state = last
        for step in range(reached + 1, round + 1):
            state = rho * state + math.sqrt(1 - rho**2) * innovation(step)
        self._last = (key, round, state)
        return state


class Rician(ChannelModel):
    """Path loss and Rician block fading. The defaults are the paper's.

    `h_k = sqrt(PL_k) (sqrt(chi / (1 + chi)) l_k + sqrt(1 / (1 + chi)) s_k)`, with the line of sight
    `l_k` and CN(0, 1) scattering `s_k`. Positions are drawn once per seed and scattering every
    round. The downlink has the same path loss and line of sight, and scattering of its own.

    Args:
        k_factor: Power of the line of sight over that of the scattering (chi), not in dB.
        line_of_sight: ones (1 on every antenna, as in the paper) or ula (a uniform linear array's
            response to each node's real direction).
        array_axis: The direction of the ula: x, y or z. If unset, y.
        antenna_spacing_wavelengths: The distance between the ula's antennas. If unset, 0.5.
        correlation: Correlation of the scattering between consecutive rounds (rho), from -1 to 1.
            0 redraws it every round and 1 freezes it.
        reciprocal: Use the uplink's fading on the downlink too.
        server_position: The server's [x, y, z] in metres.
        area: The [x_min, x_max, y_min, y_max] in metres where nodes stand at random, at z = 0.
        positions: One [x, y, z] in metres for each node, instead of random positions.
        reference_loss_db: The path loss at 1 m (C_0). A loss of 30 dB is a gain of 0.001.
        path_loss_exponent: The power of the distance by which the loss grows (kappa).
        radius_m: Place the nodes at random in a disc of this radius around the server, at z = 0,
            instead of in area.
        inner_radius_m: Keep them at least this far from the disc's centre, which makes a ring.
        shadowing_db: The standard deviation of log-normal shadowing, drawn once for each node.
    """

    caches = ("_placement",)

    def __init__(
        self,
        k_factor: float = 1.0,
        line_of_sight: str = "ones",
        array_axis: str | None = None,
        antenna_spacing_wavelengths: float | None = None,
        correlation: float = 0.0,
        reciprocal: bool = False,
        server_position: tuple[float, float, float] = PAPER_SERVER_POSITION,
        area: tuple[float, float, float, float] = PAPER_AREA,
        positions: list[list[float]] | None = None,
        reference_loss_db: float = 30.0,
        path_loss_exponent: float = 2.2,
        radius_m: float | None = None,
        inner_radius_m: float = 0.0,
        shadowing_db: float = 0.0,
    ) -> None:
        check_number("k_factor", k_factor, at_least=0)
        check_number("correlation", correlation, at_least=-1, at_most=1)
        self._k_factor = k_factor
        self._array = _linear_array(line_of_sight, array_axis, antenna_spacing_wavelengths)
        if self._array and k_factor == 0:
            raise InputError("`line_of_sight` ula has no effect at `k_factor` 0.")
        self._reciprocal, self._correlation = reciprocal, correlation
        self._geometry = Geometry(
            server_position,
            area,
            positions,
            reference_loss_db,
            path_loss_exponent,
            radius_m,
            inner_radius_m,
            shadowing_db,
        )
        self._uplink = Scattering(Stream.UPLINK_FADING, correlation)
        self._downlink = Scattering(Stream.DOWNLINK_FADING, correlation)
        self._placement: _Placement | None = None

    def draw(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Channels:
        check_count("The round", round)
        key, unfaded, direct, scatter_amplitude = self._placed(num_nodes, num_antennas, seed)
        uplink = downlink = direct + scatter_amplitude * self._uplink.at(*key, round)
        if not self._reciprocal:
            downlink = direct + scatter_amplitude * self._downlink.at(*key, round)
        downlink = downlink.conj()  # Node k receives q_k^H x.
        uplink.flags.writeable = downlink.flags.writeable = False
        return unfaded.unchecked(uplink=uplink, downlink=downlink)

    @property
    def is_rayleigh(self) -> bool:
        return self._is_rayleigh_as_drawn_by(Rician)

    @property
    def server_position(self) -> NDArray[np.float64]:
        """In metres."""
        return self._geometry.server_position

    def with_positions(self, positions: Sequence[Sequence[float]]) -> Self:
        """The same model for radios that stand there."""
        moved = copy.deepcopy(self)
        moved._geometry.positions, moved._placement = np.array(positions, np.float64), None
        return moved

    def _is_rayleigh_as_drawn_by(self, parent: type) -> bool:
        """Of a subclass that draws in its own way, the options say nothing."""
        for name in _DRAWING_METHODS:
            if getattr(type(self), name, None) is not getattr(parent, name, None):
                return False
        return self._k_factor == self._correlation == 0

    def _placed(self, *key: int) -> _Placement:
        if self._placement is None or self._placement.key != key:
            self._placement = self._place(*key)
        return self._placement

    def _place(self, num_nodes: int, num_antennas: int, seed: int) -> _Placement:
        check_count("num_nodes", num_nodes)
        check_count("num_antennas", num_antennas)
        check_count("seed", seed, minimum=0)
        limits.check_channels(num_nodes, num_antennas)
        positions = self._geometry.place(num_nodes, seed)
        path_gain = self._geometry.shadowed(self._geometry.path_gain(positions), seed)
        response = ones = np.ones((num_nodes, num_antennas), np.complex128)
        if self._array:
            response = self._geometry.array_response(positions, num_antennas, *self._array)
        scatter_amplitude = np.sqrt(path_gain / (1 + self._k_factor))[:, None] * ones
        direct = math.sqrt(self._k_factor) * scatter_amplitude * response
        places = positions, self._geometry.server_position
        unfaded = Channels(ones, ones, path_gain, path_gain, self._reciprocal, *places)
        return _Placement((num_nodes, num_antennas, seed), unfaded, direct, scatter_amplitude)


class Rayleigh(Rician):
    """Path loss and Rayleigh block fading: `h_k = sqrt(PL_k) s_k`, with no line of sight.

    Args:
        correlation: Correlation of the fading between consecutive rounds (rho), from -1 to 1.
            0 redraws it every round and 1 freezes it.
        reciprocal: Use the uplink's fading on the downlink too.
        server_position: The server's [x, y, z] in metres.
        area: The [x_min, x_max, y_min, y_max] in metres where nodes stand at random, at z = 0.
        positions: One [x, y, z] in metres for each node, instead of random positions.
        reference_loss_db: The path loss at 1 m (C_0). A loss of 30 dB is a gain of 0.001.
        path_loss_exponent: The power of the distance by which the loss grows (kappa).
        radius_m: Place the nodes at random in a disc of this radius around the server, at z = 0,
            instead of in area.
        inner_radius_m: Keep them at least this far from the disc's centre, which makes a ring.
        shadowing_db: The standard deviation of log-normal shadowing, drawn once for each node.
    """

    def __init__(
        self,
        correlation: float = 0.0,
        reciprocal: bool = False,
        server_position: tuple[float, float, float] = PAPER_SERVER_POSITION,
        area: tuple[float, float, float, float] = PAPER_AREA,
        positions: list[list[float]] | None = None,
        reference_loss_db: float = 30.0,
        path_loss_exponent: float = 2.2,
        radius_m: float | None = None,
        inner_radius_m: float = 0.0,
        shadowing_db: float = 0.0,
    ) -> None:
        super().__init__(
            k_factor=0.0,
            correlation=correlation,
            reciprocal=reciprocal,
            server_position=server_position,
            area=area,
            positions=positions,
            reference_loss_db=reference_loss_db,
            path_loss_exponent=path_loss_exponent,
            radius_m=radius_m,
            inner_radius_m=inner_radius_m,
            shadowing_db=shadowing_db,
        )


def _linear_array(
    line_of_sight: str, axis: str | None, spacing_wavelengths: float | None
) -> tuple[str, float] | None:
    """The array's axis and spacing, or None for the paper's line of sight."""
    check_choice("line_of_sight", line_of_sight, ("ones", "ula"))
    if line_of_sight == "ones":
        if axis is not None or spacing_wavelengths is not None:
            option = "array_axis" if axis is not None else "antenna_spacing_wavelengths"
            raise InputError(f"`{option}` needs `line_of_sight` ula.")
        return None
    axis = "y" if axis is None else axis
    spacing_wavelengths = 0.5 if spacing_wavelengths is None else spacing_wavelengths
    check_choice("array_axis", axis, AXES)
    check_number("antenna_spacing_wavelengths", spacing_wavelengths, above=0)
    return axis, spacing_wavelengths
