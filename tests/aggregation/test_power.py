"""No stage gains from power that it does not have, or from a channel that it never uses."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import MultipleAccess, Scheme
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.run.affected import may_take_turns
from airfl_lightning.studies.draws import draw_errors
from airfl_lightning.wireless import BroadbandTruncation, Design, Radio, Rayleigh, Rician
from airfl_lightning.wireless.limits import mean_power_fault

GRADIENTS = torch.tensor(np.random.default_rng(0).normal(size=(6, 40)))


class Loud(Design):
    """States a peak, and then stays at it."""

    peak_to_average = 1000.0

    def design(self, problem):
        budget = replace(problem.budget, node_power=1000 * problem.budget.node_power)
        problem = replace(problem, budget=budget)
        return problem.forward(problem.uniform_forcing(problem.available), problem.downlink_beam())


def draws(design, channel, count):
    parts = {"radio": Radio(1), "channel": channel, "design": design, "solver": "sca"}
    return list(draw_errors(6, 0, count, **parts))


def test_a_design_that_stays_at_its_peak_is_stopped():
    scheme, message = Scheme(design=Loud(), radio=Radio(1)), "`design` Loud .* times the power"
    with pytest.raises(SimulationError, match=f"In round ., {message}"):
        [scheme(GRADIENTS, round) for round in range(1, 10)]
    with pytest.raises(SimulationError, match=f"In draw ., {message}"):
        draws(Loud(), Rician(), 9)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1e-3, 0.5])
def test_a_design_that_keeps_its_mean_is_not_stopped(threshold):
    channel = Rayleigh(radius_m=60, inner_radius_m=60)  # Every node then spends its whole limit.
    assert len(draws(BroadbandTruncation(threshold), channel, 1000)) == 1000


@pytest.mark.parametrize(("excess", "stopped"), [(1, False), (1.5, True)])
def test_rare_peaks_pass_only_while_their_mean_keeps_the_limit(excess, stopped):
    powers, record = 10 * excess * (np.random.default_rng(0).random((1500, 6)) < 0.1), {}
    assert any(mean_power_fault(power, np.ones(6), record) for power in powers) == stopped


class Slots(MultipleAccess):
    """Three groups take turns, each at `watts`."""

    def __init__(self, watts):
        self.watts = watts

    def send(self, values, context):
        groups = torch.arange(len(values))[:, None] % 3
        signals = self.watts**0.5 * values.sign()
        return sum(context.air.up(signals * (groups == g))[0].real for g in range(3))


@pytest.mark.parametrize("subcarriers", [1, 4])
def test_power_is_the_mean_over_a_nodes_own_slots(subcarriers):
    def run(watts):
        radio = Radio(1, num_subcarriers=subcarriers)
        return Scheme(uplink=Slots(watts), downlink="ideal", radio=radio)(GRADIENTS, 1)

    np.testing.assert_allclose(run(1).per_node["power_w"], 1)
    assert run(1).metrics["energy"] == pytest.approx(6 * 40 * 1 + 40 * 10)
    with pytest.raises(SimulationError, match="Slots has node 0 send 3 W of 1 W"):
        run(3)


def test_only_links_with_several_transmissions_have_their_power_corrected():
    class Once(MultipleAccess):
        def send(self, values, context):
            return context.air.up(values)[0].real

    class Twice(Once):
        def send(self, values, context):
            return context.air.up(values)[0].real + super().send(values, context)

    links = (Slots(1), Twice(), Once(), "energy", "analog")
    concerned = [may_take_turns(Scheme(uplink=link, downlink="ideal")) for link in links]
    assert concerned == [True, True, False, False, False]


class Silent(MultipleAccess):
    def send(self, values, context):
        return values.mean(dim=0)


def test_a_link_may_avoid_the_air_only_if_it_says_so():
    class Ideal(Silent):
        uses = ()

    class Late(Silent):
        def send(self, values, context):
            return super().send(values, context) * (context.round > 1)

    result = Scheme(uplink=Ideal(), downlink="analog")(GRADIENTS, 1)
    assert torch.equal(result.server_estimate, GRADIENTS.mean(dim=0))
    for link, round in ((Silent(), 1), (Late(), 2)):
        scheme = Scheme(uplink=link, downlink="analog")
        with pytest.raises(SimulationError, match=f"In round {round}, .* sent nothing"):
            [scheme(GRADIENTS, round) for round in (1, 2)]
