"""AirComp's expected error over many channel draws, with no data and no model.

The K gradients have independent real entries of mean 0 and variance 1, and weights 1/K. So the
symbols' correlation matrix S is the identity, and the second moments that `expected_error` takes
follow from b and the true channels. Designs see the estimates, and only the available nodes send,
exactly as in training: draw r has the channels of round r of a run with the same seed. Its errors
are means over the subcarriers.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless import ChannelModel, Design, Radio, Solver, Transceivers
from airfl_lightning.wireless.beams import received_power
from airfl_lightning.wireless.context import Context, mean_logs
from airfl_lightning.wireless.designs.choosing import choose
from airfl_lightning.wireless.limits import forwarding_fault
from airfl_lightning.wireless.link import Conditions, draw_conditions
from airfl_lightning.wireless.memory import Memory
from airfl_lightning.wireless.transceivers import expected_error

#: The columns of `draw_errors`, which mean what they do in a run's metrics.csv.
FIGURES = ("mse", "mse_max", "mse_uplink", "mse_downlink", "mse_bias", "senders")


def draw_errors(
    num_nodes: int,
    seed: int,
    draws: int,
    *,
    radio: Radio,
    channel: ChannelModel,
    design: Design,
    solver: Solver | str,
) -> Iterator[tuple[list[float], dict[str, float]]]:
    """For each of draws 1 to `draws`, the `FIGURES` and what the design logs.

    The design's context has a `size` of 1.
    """
    memory, shard, ids = Memory(), NodeShard(num_nodes), np.arange(num_nodes)
    weights = np.full(num_nodes, 1 / num_nodes)
    for draw in range(1, draws + 1):
        conditions = draw_conditions(radio, channel, num_nodes, seed, draw)
        context = _Draw(draw, 1, weights, shard=shard, seed=seed, ids=ids, relayed=True)
        context.memory, context._link, context._oracle = memory, *conditions
        figures = _figures(design, solver, conditions, context)
        for designer in context.opened.values():
            designer.keep_state()
        logs = mean_logs([designer.logged for designer in context.opened.values()])
        context.opened.clear()
        yield figures, {name: float(np.mean(value)) for name, value in logs.items()}


def _figures(
    design: Design, solver: Solver | str, conditions: Conditions, context: Context
) -> list[float]:
    budget, bands, weights = conditions.link.budget, conditions.oracle.bands, context.weights
    measures = [partial(received_power, b.uplink, budget.server_noise, _mean_square) for b in bands]
    choices = choose(design, context, solver, 0 * weights, np.ones(len(weights)), measures)
    causes, sends = np.zeros((3, len(weights))), np.zeros(len(weights), dtype=bool)
    for true, (chosen, problem) in zip(bands, choices, strict=True):
        moments = _moments(true.uplink, chosen, weights)
        if fault := forwarding_fault(chosen, true.uplink, budget, moments):
            raise problem.context.fault(fault)
        error = expected_error(chosen, true.downlink, budget, moments, global_mean=0.0)
        causes += error.uplink, error.downlink, error.bias
        sends |= chosen.transmit != 0
        if not np.isfinite(causes.sum()):
            raise problem.context.fault("gave transceivers whose error is not finite")
    causes /= len(bands)
    means = causes.sum(axis=1) / len(weights)
    return list(map(float, (means.sum(), causes.sum(axis=0).max(), *means, sends.sum())))


def _mean_square(coefficients: Complex | Real) -> float:
    """The power of a mix of independent unit-power symbols."""
    return float(np.vdot(coefficients, coefficients).real)


def _moments(uplink: Complex, design: Transceivers, weights: Real) -> Complex:
    """E[z z^H] for z = (noise-free antennas, wanted sum, constant), given S = I and zero means."""
    antennas = uplink.T * design.transmit
    # Symbols are real, so conjugating an antenna's signal conjugates only its coefficients.
    conjugates = [] if design.forward_conjugate is None else [antennas.conj()]
    mix = np.concatenate([antennas, *conjugates, [weights, np.zeros_like(weights)]])
    moments = mix @ mix.conj().T
    moments[-1, -1] = 1
    return moments


class _Draw(Context):
    def fault(self, what: str) -> SimulationError:
        return SimulationError(f"In draw {self.round}, {self.label} {what}.")
