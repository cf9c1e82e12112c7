"""What a design knows in a round, and the steps that most designs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from airfl_lightning.core.arrays import Mask
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless.beamforming import Solver, max_min_beamformer
from airfl_lightning.wireless.beams import downlink_beam
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.radio import LinkBudget
from airfl_lightning.wireless.transceivers import Complex, Real, Transceivers

_NO_RUN = Context()


@dataclass(frozen=True)
class Uplink:
    """Half a design: the server estimates the global gradient as scale * v^H y + offset."""

    beam: Complex
    transmit: Complex
    scale: float
    offset: float


@dataclass(frozen=True)
class DesignProblem:
    """One round as the designer sees it. Arrays are read-only, with a row for each node.

    Attributes:
        uplink: Estimates of h_k, `[K, N]`.
        downlink: Estimates of q_k, `[K, N]`.
        uplink_path_gain: The mean of |h|^2 on one antenna.
        budget: Power limits and noise powers.
        weights: Each node's share of the global gradient; they sum to one.
        means: The mean entry of each gradient.
        deviations: The population deviation of each gradient, delta_k.
        available: Which nodes can send in this round.
        solver: The beamforming solver that the user chose.
        received_power: E|v^H y|^2 for a beam v and factors b, as the server would measure it.
        rng: This round's generator, for designs that draw.
        real_power: E Re(v^H y)^2 likewise, if symbols are real; None if they are packed.
        gaps_db: The certified gaps of the latest beams, for the log.
        context: The design's own state and log.
        csi_error: The variance of the estimates' error, relative to the path gain. With
            pilots it is the nodes' mean, and each node's is in `context.link.uplink_variance`.
        rayleigh: Whether the entries are known to be Rayleigh, and fresh in each round.
        estimate_gain: The mean of |estimate|^2 on one antenna, if it is not the path gain.
    """

    uplink: Complex
    downlink: Complex
    uplink_path_gain: Real
    budget: LinkBudget
    weights: Real
    means: Real
    deviations: Real
    available: Mask
    solver: Solver | str
    received_power: Callable[[Complex, Complex], float]
    rng: np.random.Generator
    real_power: Callable[[Complex, Complex], float] | None = None
    gaps_db: dict[str, float] = field(default_factory=dict)
    context: Context = _NO_RUN
    csi_error: float = 0.0
    rayleigh: bool = False
    estimate_gain: Real | None = None

    def __post_init__(self) -> None:
        if self.context is _NO_RUN:
            nodes = len(self.weights)
            first_round = Context(
                weights=self.weights, shard=NodeShard(nodes), ids=np.arange(nodes)
            )
            object.__setattr__(self, "context", first_round)
        # A design's power and error are judged against these same arrays.
        for value in (*vars(self).values(), *vars(self.budget).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def amplitudes(self) -> Real:
        """The size at which each node's symbols belong in the global gradient."""
        return self.weights * self.deviations

    @property
    def mean_gain(self) -> Real:
        """What to hold an estimate's power against, to tell a fade."""
        return self.uplink_path_gain if self.estimate_gain is None else self.estimate_gain

    def uplink_beam(self, senders: Mask) -> Complex:
        """The receive beam v that maximises the least of the senders' `levels`."""
        constraining = senders & (self.amplitudes > 0)
        if not constraining.any():
            self.gaps_db["uplink"] = 0.0
            return np.eye(self.uplink.shape[1], dtype=np.complex128)[0]
        strength = np.sqrt(self.budget.node_power[constraining]) / self.amplitudes[constraining]
        beam = max_min_beamformer(self.uplink[constraining] * strength[:, None], self.solver)
        self.gaps_db["uplink"] = float(beam.gap_db)
        return beam.vector

    def downlink_beam(self) -> Complex:
        """The transmit beam u that maximises the worst node's signal-to-noise ratio."""
        beam = downlink_beam(self.downlink, self.budget.node_noise, self.solver)
        self.gaps_db["downlink"] = float(beam.gap_db)
        return beam.vector

    def levels(self, beam: Complex) -> Real:
        """The highest phi that each node can reach: P_k |v^H h_k|^2 / amplitude_k^2.

        It is infinite for a node with a constant gradient, which has nothing to send.
        """
        amplitudes = self.amplitudes
        return np.divide(
            self.budget.node_power * np.abs(self.uplink @ beam.conj()) ** 2,
            amplitudes**2,
            out=np.full(len(amplitudes), np.inf),
            where=amplitudes > 0,
        )

    def align(self, beam: Complex, senders: Mask, level: float, weights: Real) -> Uplink:
        """Each sender arrives in phase at sqrt(level) times its amplitude, or as near as it can.

        Args:
            beam: The receive beam v.
            senders: Who transmits.
            level: phi. Infinite if no sender has anything to transmit.
            weights: The weight with which the receiver takes each node to have arrived, `[K]`.
                It divides by their sum, and restores the mean that they give.
        """
        total = float(weights.sum())
        offset = float(weights @ self.means) / total if total > 0 else 0.0
        if total == 0 or not 0 < level < np.inf:
            return Uplink(beam, np.zeros(len(weights), dtype=np.complex128), 0.0, offset)
        power = self.budget.node_power * level / np.maximum(self.levels(beam), level)
        transmit = senders * np.sqrt(power) * np.exp(-1j * np.angle(self.uplink @ beam.conj()))
        return Uplink(beam, transmit, 1 / (np.sqrt(level) * total), offset)

    def uniform_forcing(self, senders: Mask) -> Uplink:
        """All senders arrive with their exact weights, at the level that the weakest allows."""
        beam = self.uplink_beam(senders)
        level = float(self.levels(beam)[senders].min(initial=np.inf))
        return self.align(beam, senders, level, self.weights * senders)

    def forward(self, uplink: Uplink, beam: Complex, real_part: bool = False) -> Transceivers:
        """Forward with M = sqrt(beta) u v^H at full power; each node inverts its own downlink.

        With `real_part` the server sends sqrt(beta) u Re(v^H y), which needs `real_power`.
        """
        measure = self.real_power if real_part else self.received_power
        if measure is None:
            raise InputError("With `pack`, the server cannot send the real part only.")
        power = measure(uplink.beam, uplink.transmit) if uplink.scale else 0.0
        root_beta = np.sqrt(self.budget.server_power / power) if power > 0 else 0.0
        receive = np.zeros(len(self.weights), dtype=np.complex128)
        if root_beta:
            with np.errstate(divide="ignore", invalid="ignore"):  # Reported by the aggregator.
                receive = uplink.scale / (root_beta * (self.downlink.conj() @ beam))
        outward = root_beta * beam / (2 if real_part else 1)
        return Transceivers(
            transmit=uplink.transmit,
            forward=outward[:, None] * uplink.beam.conj(),
            forward_conjugate=np.outer(outward, uplink.beam) if real_part else None,
            receive=receive,
            offsets=np.full(len(self.weights), uplink.offset),
            server_combiner=uplink.scale * uplink.beam,
            server_offset=uplink.offset,
        )


class Design(ABC):
    """Chooses a round's transceivers. What it remembers belongs in `problem.context.state`.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class StrongHalf(Design):
        ...     def design(self, problem):
        ...         gains = np.linalg.norm(problem.uplink, axis=1)
        ...         senders = problem.available & (gains > np.median(gains))
        ...         uplink = problem.uniform_forcing(senders)
        ...         return problem.forward(uplink, problem.downlink_beam())
        >>> Scheme(design=StrongHalf())(torch.eye(6), round=1).metrics["senders"]
        3.0
    """

    #: Options that only shape what the server forwards, and so need the `relay` downlink.
    relay_options: ClassVar[tuple[str, ...]] = ()

    #: Whether nodes work out their factors from one gain, so that the server announces only that.
    common_gain: ClassVar[bool] = False

    def known_uplink(self, link: Link) -> Complex:
        """What becomes `problem.uplink`. A design that needs less reads less, and pays less."""
        return link.uplink_estimate

    @property
    def peak_to_average(self) -> float:
        """By what factor a node may pass its limit, if the design keeps it on average instead."""
        return 1.0

    @abstractmethod
    def design(self, problem: DesignProblem) -> Transceivers:
        """Return b, M and a within the power limits; unavailable nodes must stay silent."""
