"""AirComp's expected error over many channel draws, with no data and no model.

The K gradients have independent real entries of mean 0 and variance 1, and weights 1/K. So the
symbols' correlation matrix S is the identity, and the second moments that `expected_error` takes
follow from b and the true channels. Designs see the estimates, and only the available nodes send,
exactly as in training: draw r has the channels of round r of a run with the same seed. Its errors
are means over the subcarriers.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from airfl_lightning.core import limits
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless import (
    ChannelModel,
    Design,
    DesignProblem,
    Radio,
    Solver,
    Transceivers,
    max_min_beamformer,
)
from airfl_lightning.wireless.beamforming.sca import SCA
from airfl_lightning.wireless.beamforming.threads import thread_limit
from airfl_lightning.wireless.context import (
    Context,
    describe,
    mean_logs,
    on_band,
    stream_address,
    twin_of,
)
from airfl_lightning.wireless.designs.choosing import check_server_power, choose, pose
from airfl_lightning.wireless.designs.problem import Mask, downlink_beam
from airfl_lightning.wireless.link import Link, draw_link
from airfl_lightning.wireless.transceivers import (
    Complex,
    Real,
    expected_error,
)

#: The columns of `draw_errors`, which mean what they do in a run's metrics.csv.
FIGURES = ("mse", "mse_max", "mse_uplink", "mse_downlink", "mse_bias", "senders")
_DRAWS_PER_BATCH = 512
_ENTRIES_PER_BATCH = 1_000_000  # Of one direction's channels; it bounds the memory.


def draw_errors(
    num_nodes: int,
    seed: int,
    draws: int,
    *,
    radio: Radio,
    channel: ChannelModel,
    design: Design,
    solver: Solver | str,
    logged: list[dict[str, float]] | None = None,
) -> Iterator[Real]:
    """The `FIGURES` of draws 1 to `draws`, in batches `[draws, figures]`.

    What the design logs in each draw is added to `logged`. Its context has a `size` of 1.
    """
    gains, subcarriers = num_nodes * radio.num_antennas, radio.num_subcarriers
    limits.CHANNEL_GAINS.check("`num_nodes` times `num_antennas`", gains)
    bands: list[tuple[Design, Context]] = []
    for band in range(subcarriers):
        role = on_band("design", band if subcarriers > 1 else None)
        context = _Draw(
            size=1,
            shard=NodeShard(num_nodes),
            seed=seed,
            address=stream_address(role),
            label=describe(role, design),
        )
        bands.append((twin_of(design) if band else design, context))
    size = max(1, min(_DRAWS_PER_BATCH, _ENTRIES_PER_BATCH // gains) // subcarriers)

    def batch_from(first: int) -> _Batch:
        rounds = range(first, min(first + size, draws + 1))
        links = (draw_link(radio, channel, num_nodes, seed, r) for r in rounds)
        return _Batch(rounds, [band for link in links for band in link.bands], solver)

    # The compiled solver releases the interpreter lock, so spare cores can solve the next batch
    # while this one is designed. Other solvers need not be safe to call from two threads.
    ahead = thread_limit() > 1 and (solver == "sca" or type(solver) is SCA)
    with ThreadPoolExecutor(1) as background:
        batch = batch_from(1)
        for first in range(1 + size, draws + 1, size):
            following = batch_from(first)
            if ahead:
                following.solve_in(background)
            yield _evaluate(batch, bands, [] if logged is None else logged)
            batch = following
        yield _evaluate(batch, bands, [] if logged is None else logged)


class _Batch:
    """Consecutive draws' subcarriers, whose usual two beams are solved together when asked for."""

    def __init__(self, rounds: range, links: Sequence[Link], solver: Solver | str) -> None:
        self.rounds, self.links, self.solver = rounds, links, solver
        self.deviations = np.ones(len(links[0].available))
        self.weights = self.deviations / len(self.deviations)
        self._started: dict[str, Future[dict[int, Complex]]] = {}

    def solve_in(self, executor: Executor) -> None:
        """Start on both directions' beams now."""
        self._started["uplink"] = executor.submit(self._solve_uplink)
        self._started["downlink"] = executor.submit(self._solve_downlink)

    @cached_property
    def uplink(self) -> dict[int, Complex]:
        """By index, the beam for all the available nodes of each draw that has one."""
        return self._started["uplink"].result() if self._started else self._solve_uplink()

    @cached_property
    def downlink(self) -> dict[int, Complex]:
        return self._started["downlink"].result() if self._started else self._solve_downlink()

    def serves(self, problem: "_BatchedProblem") -> bool:
        """False for a problem that a design has altered with `dataclasses.replace`."""
        link = self.links[problem.index]
        return (
            problem.uplink is link.uplink_estimate
            and problem.downlink is link.downlink_estimate
            and problem.budget is link.budget
            and problem.available is link.available
            and problem.weights is self.weights
            and problem.deviations is self.deviations
            and problem.solver is self.solver
        )

    def _solve_uplink(self) -> dict[int, Complex]:
        strength = np.sqrt(self.links[0].budget.node_power) / self.weights
        scaled = [(link.uplink_estimate * strength[:, None])[link.available] for link in self.links]
        beams: dict[int, Complex] = {}
        for count in {len(rows) for rows in scaled} - {0}:  # The solver takes one shape at a time.
            members = [index for index, rows in enumerate(scaled) if len(rows) == count]
            beam = max_min_beamformer(np.stack([scaled[index] for index in members]), self.solver)
            beams |= zip(members, beam.vector, strict=True)
        return beams

    def _solve_downlink(self) -> dict[int, Complex]:
        estimates = np.stack([link.downlink_estimate for link in self.links])
        noise = self.links[0].budget.node_noise
        return dict(enumerate(downlink_beam(estimates, noise, self.solver).vector))


@dataclass(frozen=True, kw_only=True)
class _BatchedProblem(DesignProblem):
    """Serves the usual beams from the batch, so that any design runs unchanged."""

    batch: _Batch
    index: int

    def uplink_beam(self, senders: Mask) -> Complex:
        usual = senders is self.available or np.array_equal(senders, self.available)
        if usual and np.count_nonzero(senders) and self.batch.serves(self):
            return self.batch.uplink[self.index]
        return super().uplink_beam(senders)

    def downlink_beam(self) -> Complex:
        return (
            self.batch.downlink[self.index] if self.batch.serves(self) else super().downlink_beam()
        )


def _evaluate(
    batch: _Batch, bands: list[tuple[Design, Context]], logged: list[dict[str, float]]
) -> Real:
    errors = np.empty((3, len(batch.links), len(batch.weights)))
    sends = np.empty(errors.shape[1:], dtype=bool)
    contexts = []
    for index, (round, (design, run)) in enumerate(product(batch.rounds, bands)):
        link = batch.links[index]
        own_link = partial(batch.links.__getitem__, index)
        context = replace(run, round=round, weights=batch.weights, draw_link=own_link, logged={})
        contexts.append(context)
        kind = partial(_BatchedProblem, batch=batch, index=index)
        means = np.zeros(len(batch.weights))
        problem = pose(
            context, link, batch.solver, means, batch.deviations, _mean_square, kind=kind
        )
        chosen = choose(design, problem, link)
        run.state, run.node_state = context.state, context.node_state
        moments = _moments(link, chosen, batch.weights)
        check_server_power(chosen, link, moments, context)
        error = expected_error(chosen, link, moments, global_mean=0.0)
        errors[:, index] = error.uplink, error.downlink, error.bias
        sends[index] = chosen.transmit != 0
    for index in np.flatnonzero(~np.isfinite(errors).all(axis=(0, 2))).tolist():
        raise contexts[index].fault("gave transceivers whose error is not finite")
    for first in range(0, len(contexts), len(bands)):
        logs = mean_logs([context.logged for context in contexts[first : first + len(bands)]])
        logged.append({name: float(np.mean(value)) for name, value in logs.items()})
    by_draw = (len(batch.rounds), len(bands), -1)
    errors = errors.reshape(3, *by_draw).mean(axis=2)
    total, senders = errors.sum(axis=0), sends.reshape(by_draw).any(axis=1).sum(axis=1)
    return np.column_stack([total.mean(axis=1), total.max(axis=1), *errors.mean(axis=2), senders])


def _mean_square(coefficients: Complex | Real) -> float:
    """The power of a mix of independent unit-power symbols."""
    return float(np.vdot(coefficients, coefficients).real)


def _moments(link: Link, design: Transceivers, weights: Real) -> Complex:
    """E[z z^H] for z = (noise-free antennas, wanted sum, constant), given S = I and zero means."""
    antennas = link.channels.uplink.T * design.transmit
    # Symbols are real, so conjugating an antenna's signal conjugates only its coefficients.
    conjugates = [] if design.forward_conjugate is None else [antennas.conj()]
    mix = np.concatenate([antennas, *conjugates, [weights, np.zeros_like(weights)]])
    moments = mix @ mix.conj().T
    moments[-1, -1] = 1
    return moments


class _Draw(Context):
    def fault(self, what: str) -> SimulationError:
        return SimulationError(f"In draw {self.round}, {self.label} {what}.")
