"""A reflecting surface beside the direct link, with power-law path loss."""

from typing import Any

import numpy as np

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.core.randomness import Stream
from airfl_lightning.wireless.channels.base import check_path_gain
from airfl_lightning.wireless.channels.fading import Rician, Scattering
from airfl_lightning.wireless.channels.geometry import AXES, metres
from airfl_lightning.wireless.channels.phases import SurfacePhases
from airfl_lightning.wireless.channels.steered import Paths, Scene, Steered


class Surface(Steered, Rician):
    """`Rician`'s link, plus L reflecting elements whose two hops have Rayleigh fading.

    `h_k = direct_k + surface_to_server @ (phases * node_to_surface_k)`. The path over one element
    has the mean gain `10^(-surface_loss_db / 10) (r_1 r_2)^-surface_exponent`, for hops of `r_1`
    and `r_2` metres. The other options are `Rician`'s; `correlation` and `reciprocal` hold for all
    three links.

    In free space, an element of area A loses `-20 log10(A / (4 pi m^2))` dB. With `csi_error`, the
    direct links and the nodes' hops have that error, and the hop to the server is known.

    Args:
        num_elements: Reflecting elements (L).
        phases: max-min (chosen with the beam, for the weakest node), random, or your own
            SurfacePhases as module.Name or file.py:Name.
        phase_bits: Round the phases to this many bits.
        surface_position: The surface's [x, y, z] in metres.
        surface_loss_db: The loss over one element when both hops are 1 m long.
        surface_exponent: The power of each hop's length by which the loss grows.
        gain_times_elements_squared: Multiply each element's gain by L^2, as Liu, Yuan and Zhang's
            code does. A real element's gain does not depend on L.
    """

    def __init__(
        self,
        num_elements: int = 40,
        phases: str | SurfacePhases = "max-min",
        phase_bits: int | None = None,
        surface_position: tuple[float, float, float] = (0.0, 0.0, 10.0),
        surface_loss_db: float = 30.0,
        surface_exponent: float = 2.0,
        gain_times_elements_squared: bool = False,
        **others: Any,
    ) -> None:
        super().__init__(**others)
        self.steer_by(phases, phase_bits)
        check_count("num_elements", num_elements)
        limits.ELEMENTS.check("num_elements", num_elements)
        check_number("`surface_loss_db` (a loss)", surface_loss_db, at_least=0)
        check_number("surface_exponent", surface_exponent, at_least=0)
        self._elements, self._exponent = num_elements, surface_exponent
        self._position = metres("`surface_position`", surface_position, *AXES)
        self._unit_gain = 10 ** (-surface_loss_db / 10)
        if gain_times_elements_squared:
            self._unit_gain *= num_elements**2
        self._hops = [
            [Scattering(Stream.SURFACE_FADING, self._correlation, link, hop) for hop in range(2)]
            for link in range(2)
        ]

    def scene(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Scene:
        direct, elements = Rician.draw(self, num_nodes, num_antennas, seed, round), self._elements
        limits.CHANNEL_GAINS.check(
            "`num_elements` times the nodes and antennas", elements * (num_nodes + num_antennas)
        )
        assert direct.positions is not None
        # Only the hops' product matters, so the nodes' hop carries all of the loss.
        reflected = np.outer(self._reflected_gain(direct.positions), np.ones(elements))
        links = [direct.uplink] if self._reciprocal else [direct.uplink, direct.downlink.conj()]
        paths = [
            Paths(
                link,
                to_server.at(num_antennas, elements, seed, round),
                np.sqrt(reflected) * to_surface.at(num_nodes, elements, seed, round),
                (direct.uplink_path_gain, np.ones(elements), reflected),
            )
            for link, (to_server, to_surface) in zip(links, self._hops, strict=False)
        ]
        return Scene(paths[0], paths[-1], direct.positions, direct.server_position)

    def _reflected_gain(self, positions: Real) -> Real:
        to_server = np.linalg.norm(self._geometry.server_position - self._position)
        lengths = to_server * np.linalg.norm(positions - self._position, axis=1)
        if not lengths.all():
            who = f"Node {lengths.argmin()}" if to_server else "The server"
            raise InputError(f"{who} stands at `surface_position`, where the loss is undefined.")
        with np.errstate(over="ignore", invalid="ignore"):
            gain = self._unit_gain * lengths**-self._exponent
        check_path_gain("`surface_loss_db` and `surface_exponent`, over one element,", gain)
        return gain
