"""Channels that are final only once a surface's phases are chosen."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.core.imports import instance_of
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.wireless.channels.base import ChannelModel, Channels, Estimated
from airfl_lightning.wireless.channels.phases import PHASES, MaxMinPhases, SurfacePhases, rounded
from airfl_lightning.wireless.radio import Sounding

_MOST_BITS = 32


@dataclass(frozen=True)
class Paths:
    """One direction's three links, as coefficients that multiply the signal.

    Attributes:
        direct: `[K, N]`.
        surface_to_server: `[N, L]`.
        node_to_surface: `[K, L]`.
        gains: Their mean powers over the fading and the antennas: `[K]`, `[L]` and `[K, L]`.
    """

    direct: Complex
    surface_to_server: Complex
    node_to_surface: Complex
    gains: tuple[Real, Real, Real]

    @property
    def path_gain(self) -> Real:
        """Each node's mean power under random phases."""
        direct, to_server, to_surface = self.gains
        return direct + to_surface @ to_server

    def through(self, phases: Complex) -> Complex:
        """The coefficients `[K, N]`."""
        return self.direct + (self.node_to_surface * phases) @ self.surface_to_server.T

    def rows(self, ids: NDArray[np.int64]) -> "Paths":
        """The paths of these nodes."""
        gains = self.gains[0][ids], self.gains[1], self.gains[2][ids]
        return Paths(self.direct[ids], self.surface_to_server, self.node_to_surface[ids], gains)

    def estimated(self, csi_error: float, rng: np.random.Generator) -> "Paths":
        """With errors on the nodes' links. The link between the two fixed stations is known."""
        if csi_error == 0:
            return self
        direct, _, to_surface = (np.sqrt(csi_error * gain) for gain in self.gains)
        return replace(
            self,
            direct=self.direct + direct[:, None] * complex_normal(rng, *self.direct.shape),
            node_to_surface=self.node_to_surface
            + to_surface * complex_normal(rng, *to_surface.shape),
        )


class Scene(NamedTuple):
    """A round before the phases are set. If it is reciprocal, `downlink is uplink`."""

    uplink: Paths
    downlink: Paths
    positions: Real | None = None
    server_position: Real | None = None

    def rows(self, ids: NDArray[np.int64]) -> "Scene":
        """The scene with these nodes only."""
        up = self.uplink.rows(ids)
        down = up if self.downlink is self.uplink else self.downlink.rows(ids)
        positions = None if self.positions is None else self.positions[ids]
        return Scene(up, down, positions, self.server_position)


class Steered(ChannelModel):
    """A model with a surface. Each direction has its own phases, chosen on its estimates."""

    is_steered = True
    _rule: SurfacePhases = MaxMinPhases()
    _bits: int | None = None

    def steer_by(self, phases: str | SurfacePhases, phase_bits: int | None = None) -> None:
        """Set the rule for the phases, and to how many bits they are rounded."""
        if phase_bits is not None:
            check_count("phase_bits", phase_bits)
            check_number("phase_bits", phase_bits, at_most=_MOST_BITS)
        self._rule, self._bits = instance_of(SurfacePhases, PHASES, "phases", phases), phase_bits

    @abstractmethod
    def scene(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Scene:
        """The three links of both directions. As with `draw`, only the arguments may matter."""

    def draw(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Channels:
        """The channels as steered with perfect estimates, for nodes that are alike."""
        scene = self.scene(num_nodes, num_antennas, seed, round)
        return self._steer(scene, seed, round, 0.0, *np.ones((2, num_nodes))).channels

    def check(self, num_nodes: int, num_antennas: int, seed: int, rounds: int) -> None:
        """Without steering, which would be slow for all of a sampler's nodes."""
        limits.check_channels(num_nodes, num_antennas)
        with seeded_globals(seed, 1):
            self.scene(num_nodes, num_antennas, seed, 1)

    def sound(self, sounding: Sounding) -> list[Estimated]:
        if type(self).draw is not Steered.draw:
            raise InputError(
                f"`channel` {type(self).__name__} overrides `draw`, which a run with a surface "
                "never calls. Override `scene` in its place."
            )
        seed, round, budget = sounding.seed, sounding.round, sounding.budget
        if sounding.ids is None:
            with seeded_globals(seed, round):
                scene = self.scene(sounding.num_nodes, sounding.num_antennas, seed, round)
        else:
            scene = self._whole_scene(sounding).rows(sounding.ids)
        # As for the downlink's beam, a noiseless node counts as a very quiet one.
        # Noise that an SNR sets is NaN until the channels are drawn, and alike at all nodes.
        noise = budget.node_noise
        noise = np.where(noise > 0, noise, 1e-8 * noise[noise > 0].min(initial=1))
        uplink, downlink = _uplink_strengths(sounding), noise**-0.5
        return [self._steer(scene, seed, round, sounding.csi_error, uplink, downlink)]

    def all_path_gains(self, sounding: Sounding) -> Real:
        scene = self._whole_scene(sounding)
        return np.array([scene.uplink.path_gain, scene.downlink.path_gain])

    def _whole_scene(self, sounding: Sounding) -> Scene:
        return self._once_a_round(sounding, lambda *asked: self.scene(*asked[:4]))

    def _steer(
        self, scene: Scene, seed: int, round: int, csi_error: float, *weights: Real
    ) -> Estimated:
        up_weights, down_weights = (w / w.max() for w in weights)
        errors, reciprocal = generator(seed, Stream.CHANNEL_ESTIMATE, round), scene[0] is scene[1]
        up = scene.uplink.estimated(csi_error, errors)
        down = up if reciprocal else scene.downlink.estimated(csi_error, errors)
        up_phases = down_phases = self._phases(up, up_weights, seed, round, 0)
        if not (reciprocal := reciprocal and np.array_equal(up_weights, down_weights)):
            down_phases = self._phases(down, down_weights, seed, round, 1)
        channels = Channels(
            scene.uplink.through(up_phases),
            scene.downlink.through(down_phases).conj(),  # Node k receives q_k^H x.
            scene.uplink.path_gain,
            scene.downlink.path_gain,
            reciprocal,
            scene.positions,
            scene.server_position,
        )
        if csi_error == 0:
            return Estimated(channels, channels.uplink, channels.downlink)
        return Estimated(channels, up.through(up_phases), down.through(down_phases).conj())

    def _phases(self, known: Paths, weights: Real, seed: int, *address: int) -> Complex:
        direct, to_surface = (
            (weights[:, None] * link)[weights > 0] for link in (known.direct, known.node_to_surface)
        )
        rng, elements = generator(seed, Stream.SURFACE_PHASES, *address), to_surface.shape[1]
        with seeded_globals(seed, *address):
            chosen = self._rule.choose(direct, known.surface_to_server.copy(), to_surface, rng)
        phases = np.asarray(chosen)
        is_vector = phases.shape == (elements,) and phases.dtype.kind in "iufc"
        if not (is_vector and (np.abs(phases) <= 1 + 1e-6).all()):
            raise InputError(
                f"`phases` {type(self._rule).__name__} must return {elements} complex numbers of "
                "modulus at most 1, such as exp(1j * angles)."
            )
        return phases if self._bits is None else rounded(phases, self._bits)


def _uplink_strengths(sounding: Sounding) -> Real:
    """`sqrt(P_k) / w_k`, as for the uplink's beam; zero for a node that sends nothing."""
    shares = np.ones(len(sounding.available)) if sounding.weights is None else sounding.weights
    senders = sounding.available & (shares > 0)
    if not senders.any():  # With no one to hear, any phases do.
        senders = shares > 0
    amplitudes = np.sqrt(sounding.budget.node_power)
    return np.divide(amplitudes, shares / shares.max(), out=np.zeros(len(shares)), where=senders)
