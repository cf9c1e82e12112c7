"""Where the nodes stand, and the path loss and array response that follow from it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError, check_number
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.channels.base import check_path_gain

PAPER_SERVER_POSITION = (-50.0, 0.0, 10.0)
PAPER_AREA = (0.0, 20.0, -10.0, 10.0)
AXES = ("x", "y", "z")


class Geometry:
    """A server, nodes at given or uniformly random positions, path loss and shadowing.

    The path loss is not capped below 1 m, and a ring's radii are measured on the ground.
    """

    def __init__(
        self,
        server_position: Sequence[float],
        area: Sequence[float],
        positions: Sequence[Sequence[float]] | None,
        reference_loss_db: float,
        path_loss_exponent: float,
        radius_m: float | None = None,
        inner_radius_m: float = 0.0,
        shadowing_db: float = 0.0,
    ) -> None:
        self.server_position = metres("`server_position`", server_position, *AXES)
        self.area = metres("`area`", area, "x_min", "x_max", "y_min", "y_max")
        if (self.area[::2] > self.area[1::2]).any():
            raise InputError(
                f"`area` is [x_min, x_max, y_min, y_max], but in {self.area.tolist()} "
                "a minimum exceeds its maximum."
            )
        placements = {
            "area": tuple(self.area) != PAPER_AREA,
            "radius_m": radius_m is not None,
            "positions": positions is not None,
        }
        if len(given := [name for name, is_given in placements.items() if is_given]) > 1:
            raise InputError(
                f"`{given[0]}` has no effect with `{given[1]}`: drop one. "
                "To unset a config's `radius_m` or `positions`, give null."
            )
        if radius_m is not None:
            check_number("radius_m", radius_m, above=0, at_most=1e12)
        elif inner_radius_m != 0:
            raise InputError("`inner_radius_m` needs `radius_m`.")
        check_number("inner_radius_m", inner_radius_m, at_least=0, at_most=radius_m)
        check_number("shadowing_db", shadowing_db, at_least=0, at_most=50)
        self.radius_m, self.inner_radius_m = radius_m, inner_radius_m
        self.shadowing_db = shadowing_db
        self.positions = None
        if positions is not None:
            self.positions = np.array(
                [
                    metres(f"node {node} of `positions`", position, *AXES)
                    for node, position in enumerate(positions)
                ]
            )
        check_number("`reference_loss_db` (a loss)", reference_loss_db, at_least=0)
        check_number("path_loss_exponent", path_loss_exponent, at_least=0)
        self.reference_loss_db = reference_loss_db
        self.path_loss_exponent = path_loss_exponent

    def place(self, num_nodes: int, seed: int) -> NDArray[np.float64]:
        """Positions `[K, 3]` in metres. For one seed, node k's does not depend on K."""
        if self.positions is None:
            ground = self._ground(num_nodes, generator(seed, Stream.PLACEMENT))
            return np.column_stack([ground, np.zeros(num_nodes)])
        if len(self.positions) != num_nodes:
            raise InputError(
                f"`positions` places {len(self.positions)} nodes, but `num_nodes` is {num_nodes}."
            )
        return self.positions

    def path_gain(self, positions: NDArray[np.float64]) -> NDArray[np.float64]:
        """The power gain `C_0 (distance / 1 m)^-kappa` of each node, `[K]`."""
        distance_m = np.linalg.norm(positions - self.server_position, axis=1)
        if not distance_m.all():
            raise InputError(
                f"Node {distance_m.argmin()} stands at `server_position`, "
                "where the path loss is undefined."
            )
        with np.errstate(over="ignore", invalid="ignore"):
            gain = 10 ** (-self.reference_loss_db / 10) * distance_m**-self.path_loss_exponent
        check_path_gain(
            f"`path_loss_exponent` {self.path_loss_exponent:g} and `reference_loss_db` "
            f"{self.reference_loss_db:g}, at distances of {distance_m.min():.3g} to "
            f"{distance_m.max():.3g} m,",
            gain,
        )
        return gain

    def shadowed(self, path_gain: NDArray[np.float64], seed: int) -> NDArray[np.float64]:
        """The gains times log-normal shadowing. For one seed, node k's does not depend on K."""
        levels_db = generator(seed, Stream.SHADOWING).normal(0, self.shadowing_db, len(path_gain))
        gain = path_gain * 10 ** (levels_db / 10)
        check_path_gain("The path loss and `shadowing_db`", gain)
        return gain

    def array_response(
        self,
        positions: NDArray[np.float64],
        num_antennas: int,
        axis: str,
        spacing_wavelengths: float,
    ) -> NDArray[np.complex128]:
        """The far-field response `[K, N]` of a uniform linear array, relative to antenna 0.

        Antenna n lies n spacings along `axis`, which shortens its path by `n spacing cos(angle)`.
        """
        offset = positions - self.server_position
        cosine = offset[:, AXES.index(axis)] / np.linalg.norm(offset, axis=1)
        return np.exp(2j * np.pi * spacing_wavelengths * np.outer(cosine, np.arange(num_antennas)))

    def _ground(self, num_nodes: int, rng: np.random.Generator) -> NDArray[np.float64]:
        if self.radius_m is None:
            return rng.uniform(self.area[::2], self.area[1::2], (num_nodes, 2))
        # The squared radius is uniform, so that equal areas are equally likely.
        low, high = (self.inner_radius_m**2, 0), (self.radius_m**2, 2 * np.pi)
        squared, angle = rng.uniform(low, high, (num_nodes, 2)).T
        offset = np.sqrt(squared)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        return self.server_position[:2] + offset


def metres(option: str, values: Sequence[float], *names: str) -> NDArray[np.float64]:
    """An option's coordinates as an array, once they are known to be one number for each name."""
    if not isinstance(values, Sequence | np.ndarray) or len(values) != len(names):
        raise InputError(f"{option} must be [{', '.join(names)}] in metres, not {values!r}.")
    for name, value in zip(names, values, strict=True):
        check_number(f"{name} of {option}", value)
    return np.array(values, dtype=np.float64)
