"""Over-the-air aggregation: channels, then a design, then simulated signals."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from airfl_lightning.aggregation.base import Aggregate, LocalGradients, to_numpy
from airfl_lightning.aggregation.radio_aggregator import RadioAggregator
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless import ChannelModel, Radio, Solver
from airfl_lightning.wireless.designs import Design, DesignProblem, UniformForcing
from airfl_lightning.wireless.designs.problem import received_power
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.signals import Symbols, send
from airfl_lightning.wireless.transceivers import (
    Complex,
    Transceivers,
    design_fault,
    expected_error,
    expected_server_power,
)

# Relative slack for the rounding of single-precision signals.
_POWER_TOLERANCE = 1e-3


class AirComp(RadioAggregator):
    """All nodes send at once, the server forwards the sum, and each node hears its own noise.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        design: The transceiver design; the paper's by default.
        solver: The beamforming solver.
        seed: Selects placement, fading and noise.
        pack: Send two real entries in each complex symbol, which halves the airtime.
    """

    shardable = True
    #: Whether nodes receive different estimates, so that their replicas move apart.
    drifts = True

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        design: Design | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        pack: bool = False,
    ) -> None:
        super().__init__(radio, channel, solver, seed)
        self.design = design or UniformForcing()
        self.pack = pack

    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        shard, round = gradients.shard, gradients.round
        link = self.link(shard.num_nodes, round)
        symbols = self._standardise(gradients)
        problem = self._problem(gradients, link, symbols)
        # Ranks on different hardware could round their way to different designs.
        design = shard.share(self.design.design(problem))[0]
        if fault := design_fault(design, link):
            raise self._fault(round, fault)

        global_mean = float(gradients.weights @ gradients.means)
        measured = send(
            symbols,
            design,
            link,
            amplitudes=problem.amplitudes,
            global_mean=global_mean,
            seed=self.seed,
            round=round,
        )
        moments = measured.moments.cpu().numpy()
        self._check_server_power(design, link, moments, round)
        expected = expected_error(design, link, moments, global_mean)
        per_node = torch.stack([measured.squared_error, measured.node_power], dim=1)
        squared_error, node_power = to_numpy(shard.gather(per_node)).T
        server_power = float(measured.server_power)
        metrics = {
            "mse": expected.total.mean(),
            "mse_max": expected.total.max(),
            "mse_measured": squared_error.mean(),
            "mse_uplink": expected.uplink.mean(),
            "mse_downlink": expected.downlink.mean(),
            "mse_bias": expected.bias.mean(),
            "node_power_mean_w": node_power.mean(),
            "node_power_max_w": node_power.max(),
            "server_power_w": server_power,
            "senders": np.count_nonzero(design.transmit),
            "channel_uses": 2 * symbols.count,
            "energy": symbols.count * (node_power.sum() + server_power),
            **{f"{direction}_gap_db": gap for direction, gap in problem.gaps_db.items()},
        }
        return Aggregate(
            symbols.entries,
            metrics={name: float(value) for name, value in metrics.items()},
            per_node={"mse": expected.total, "power_w": node_power},
            server_estimate=measured.server_estimate,
        )

    def _standardise(self, gradients: LocalGradients) -> Symbols:
        values, rows = gradients.values, gradients.shard.rows
        # A constant gradient becomes all zeros: its mean says everything.
        divisors = np.where(gradients.deviations > 0, gradients.deviations, np.inf)
        values.sub_(values.new_tensor(gradients.means[rows, None]))
        values.div_(values.new_tensor(divisors[rows, None]))
        return Symbols(values, gradients.shard, self.pack, self.radio.num_antennas)

    def _problem(self, gradients: LocalGradients, link: Link, symbols: Symbols) -> DesignProblem:
        measure = partial(received_power, link, symbols.mean_square)
        return DesignProblem(
            uplink=link.uplink_estimate,
            downlink=link.downlink_estimate,
            uplink_path_gain=link.channels.uplink_path_gain,
            budget=link.budget,
            weights=gradients.weights,
            means=gradients.means,
            deviations=gradients.deviations,
            available=link.available,
            solver=self.solver,
            received_power=measure,
            real_power=None if self.pack else partial(measure, real=True),
            rng=generator(self.seed, Stream.DESIGN, gradients.round),
        )

    def _check_server_power(
        self, design: Transceivers, link: Link, moments: Complex, round: int
    ) -> None:
        power, limit = expected_server_power(design, link, moments), link.budget.server_power
        # When the nodes' signals cancel, what is left of their sum is mostly rounding.
        incoherent = np.abs(design.transmit) @ np.linalg.norm(link.channels.uplink, axis=1)
        rounding = 1e-6 * incoherent * np.linalg.norm(design.forwarding)
        if np.sqrt(power) > np.sqrt(limit * (1 + _POWER_TOLERANCE)) + rounding:
            raise self._fault(round, f"has the server send {power:.4g} W of {limit:.4g} W allowed")

    def _fault(self, round: int, what: str) -> SimulationError:
        return SimulationError(f"In round {round}, `design` {type(self.design).__name__} {what}.")


class IdealDownlink(AirComp):
    """The same uplink, but every node gets the server's estimate unchanged.

    The downlink is charged the same airtime and power as a real one.
    """

    drifts = False
    unused_options = ("radio.node_noise_dbw",)

    def link(self, num_nodes: int, round: int) -> Link:
        link = super().link(num_nodes, round)
        perfect = np.ones_like(link.channels.downlink)
        return replace(
            link,
            channels=replace(link.channels, downlink=perfect, reciprocal=False),
            downlink_estimate=perfect,
            budget=replace(link.budget, node_noise=np.zeros(num_nodes)),
        )
