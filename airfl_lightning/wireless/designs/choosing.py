"""Posing a round's problem to a design and judging its answer, with or without training."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.limits import mean_power_fault
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.transceivers import Transceivers, design_fault, perfect_downlink


class Choice(NamedTuple):
    """A design's answer for one subcarrier, and the problem that it was given."""

    transceivers: Transceivers
    problem: DesignProblem


def choose(
    design: Design,
    context: Context,
    solver: Solver | str,
    means: Real,
    deviations: Real,
    measures: Sequence[Callable[..., float]],
    packed: bool = False,
) -> list[Choice]:
    """Sound transceivers within the nodes' limits, for each subcarrier in use.

    Args:
        design: It runs on each subcarrier, with state of its own.
        context: That of the uplink.
        solver: The beamforming solver.
        means: The mean entry of each node's vector.
        deviations: Their deviations.
        measures: For each subcarrier, the `received_power` of a beam and transmit factors.
        packed: Whether a symbol carries two entries.
    """
    choices = []
    designers = context.on_bands("design", design, len(measures))
    for (member, designer), measure in zip(designers, measures, strict=True):
        link = designer.link
        with designer.seeded_globals():
            uplink = member.known_uplink(link)
            problem = pose(designer, link, solver, means, deviations, measure, packed, uplink)
            chosen = member.design(problem)
        # Ranks on different hardware could round their way to different designs.
        chosen = context.shard.share(chosen)[0]
        if fault := design_fault(chosen, link, member.peak_to_average):
            raise designer.fault(fault)
        choices.append(Choice(chosen, problem))
    if design.peak_to_average > 1:
        _check_mean_power(design, choices, context)
    return choices


def pose(
    context: Context,
    link: Link,
    solver: Solver | str,
    means: Real,
    deviations: Real,
    measure: Callable[..., float],
    packed: bool = False,
    uplink: Complex | None = None,
) -> DesignProblem:
    """The round as a design sees it. A downlink that does not relay counts as perfect."""
    if context.relayed:
        downlink, budget = link.downlink_estimate, link.budget
    else:
        downlink, budget = perfect_downlink(link)
    trip = [context.key.exchange] if context.key.exchange else []
    return DesignProblem(
        uplink=link.uplink_estimate if uplink is None else uplink,
        downlink=downlink,
        uplink_path_gain=link.uplink_path_gain,
        budget=budget,
        weights=context.weights,
        means=means,
        deviations=deviations,
        available=link.available,
        solver=solver,
        received_power=measure,
        real_power=None if packed else partial(measure, real=True),
        rng=generator(context.seed, Stream.DESIGN, context.round, *trip),
        context=context,
        csi_error=link.csi_error,
        rayleigh=link.rayleigh,
        estimate_gain=link.uplink_estimate_gain,
    )


def _check_mean_power(design: Design, choices: list[Choice], context: Context) -> None:
    power = np.mean([np.abs(choice.transceivers.transmit) ** 2 for choice in choices], axis=0)
    record = context.open(context.key._replace(role="power"), design).state
    limits = context.link.budget.node_power
    if fault := mean_power_fault(power, limits, record, context.ids, context.population):
        raise context.open(Key("design"), design).fault(fault)
