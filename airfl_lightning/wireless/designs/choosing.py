"""Posing a round's problem to a design and judging its answer, with or without training."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.seeding import is_built_in, seeded_globals
from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.designs.problem import Design, DesignProblem, received_power
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.transceivers import Transceivers, design_fault, expected_server_power

#: Relative slack on a power limit, for the rounding of single-precision signals.
POWER_TOLERANCE = 1e-3


def pose(
    context: Context,
    link: Link,
    solver: Solver | str,
    means: Real,
    deviations: Real,
    mean_square: Callable[[Complex | Real], float],
    packed: bool = False,
    kind: Callable[..., DesignProblem] = DesignProblem,
) -> DesignProblem:
    """The round as a design sees it. `mean_square` gives the power of a mix of the symbols."""
    measure = partial(received_power, link, mean_square)
    return kind(
        uplink=link.uplink_estimate,
        downlink=link.downlink_estimate,
        uplink_path_gain=link.channels.uplink_path_gain,
        budget=link.budget,
        weights=context.weights,
        means=means,
        deviations=deviations,
        available=link.available,
        solver=solver,
        received_power=measure,
        real_power=None if packed else partial(measure, real=True),
        rng=generator(context.seed, Stream.DESIGN, context.round),
        context=context,
        csi_error=link.csi_error,
        rayleigh=link.rayleigh,
    )


def choose(design: Design, problem: DesignProblem, link: Link) -> Transceivers:
    """The design's transceivers, once they are known to be sound and within the nodes' limits."""
    context = problem.context
    ours = is_built_in(design) and is_built_in(problem.solver)
    with nullcontext() if ours else seeded_globals(context.seed, context.round, context.address):
        chosen = design.design(problem)
    # Ranks on different hardware could round their way to different designs.
    chosen = context.shard.share(chosen)[0]
    if fault := design_fault(chosen, link, design.peak_to_average):
        raise context.fault(fault)
    context.check_state()
    return chosen


def check_server_power(
    chosen: Transceivers, link: Link, moments: Complex, context: Context
) -> None:
    """Refuse forwarding whose power, expected over the server's noise, is above the limit."""
    power, limit = expected_server_power(chosen, link, moments), link.budget.server_power
    if power <= limit * (1 + POWER_TOLERANCE):
        return
    # When the nodes' signals cancel, what is left of their sum is mostly rounding.
    incoherent = np.abs(chosen.transmit) @ np.linalg.norm(link.channels.uplink, axis=1)
    rounding = 1e-6 * incoherent * np.linalg.norm(chosen.forwarding)
    if np.sqrt(power) > np.sqrt(limit * (1 + POWER_TOLERANCE)) + rounding:
        raise context.fault(f"has the server send {power:.4g} W of {limit:.4g} W allowed")


def uplink_only(link: Link) -> Link:
    """What a design is told when nothing is relayed: no downlink fades or adds noise."""
    unit = np.ones_like(link.channels.downlink)
    return replace(
        link,
        channels=replace(link.channels, downlink=unit, reciprocal=False),
        downlink_estimate=unit,
        budget=replace(link.budget, node_noise=np.zeros(len(unit))),
    )
