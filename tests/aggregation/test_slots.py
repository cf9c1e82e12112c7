"""An uplink that runs once for each group."""

import math

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    Codec,
    Grouping,
    MultipleAccess,
    Robust,
    Rule,
    Scheme,
    audit,
    check_contract,
)
from airfl_lightning.aggregation.attacks import Flip
from airfl_lightning.aggregation.groupings import RandomGroups
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import DESIGNS, CarryOver, Multipath, Radio, UniformForcing

QUIET = {"server_noise_dbw": -math.inf, "node_noise_dbw": -math.inf}
VALUES = torch.tensor(np.random.default_rng(0).normal(size=(6, 40)) + np.arange(6)[:, None])
WEIGHTS = np.arange(1.0, 7)


class Thirds(Grouping):
    def assign(self, context):
        return context.ids % 3


class Keep(Rule):
    def combine(self, sums, context):
        context.state.update(sums=sums.clone(), weights=context.weights)
        return sums[0]


def seen(scheme):
    return scheme.run_state.memory.states["rule"]


def thirds(**settings):
    return Scheme(**{"grouping": Thirds(), "downlink": "ideal"} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"radio": Radio(**QUIET)},
        {"radio": Radio(num_subcarriers=4, **QUIET), "channel": Multipath(), "pack": True},
        {"uplink": "ideal"},
    ],
)
def test_each_slot_delivers_its_groups_weighted_mean(settings):
    scheme = thirds(rule=Keep(), **settings)
    scheme(VALUES, 1, WEIGHTS)
    means = [np.average(VALUES[g::3], axis=0, weights=WEIGHTS[g::3]) for g in range(3)]
    np.testing.assert_allclose(seen(scheme)["sums"], means, atol=1e-9)
    np.testing.assert_allclose(seen(scheme)["weights"], np.array([5, 7, 9]) / 21)
    without_rule = thirds(**settings)(VALUES, 1, WEIGHTS).server_estimate
    np.testing.assert_allclose(without_rule, np.average(VALUES, 0, WEIGHTS), atol=1e-9)


def test_a_slots_noise_is_its_own_and_as_strong_as_its_weakest_node_makes_it():
    values = torch.tensor([1.0, -1.0]).double().repeat(6, 4000)
    scheme = thirds(rule=Keep(), radio=Radio(1))
    result = scheme(values, 1)
    errors = (seen(scheme)["sums"] - values[0]).numpy()
    gains = abs(scheme.link(6, 1).uplink_estimate[:, 0]) ** 2
    weakest = np.minimum(gains[:3], gains[3:])
    np.testing.assert_allclose(errors.var(axis=1), 1e-5 / 2 * 0.5**2 / weakest, rtol=0.06)
    assert abs(np.corrcoef(errors) - np.eye(3)).max() < 0.05
    np.testing.assert_allclose(result.per_node["power_w"], np.tile(weakest, 2) / gains)
    assert result.metrics["uplink_channel_uses"] == 3 * 8000
    assert result.metrics["uplink_energy"] == pytest.approx(8000 * result.per_node["power_w"].sum())


def test_groups_that_dropped_out_are_charged_but_not_counted():
    scheme = Scheme(rule=Keep(), downlink="ideal", radio=Radio(dropout=0.5, **QUIET))
    result = scheme(VALUES, 1)
    present = scheme.link(6, 1).available
    assert 0 < present.sum() < 6
    np.testing.assert_allclose(seen(scheme)["sums"], VALUES[present.copy()], atol=1e-9)
    assert result.metrics["uplink_channel_uses"] == 6 * 40
    assert result.metrics["senders"] == present.sum()


def test_a_rule_costs_the_digital_uplink_nothing():
    costs = [
        Scheme(uplink="digital", rule=rule, downlink="ideal")(VALUES, 1).metrics
        for rule in (None, "median")
    ]
    for name in ("channel_uses", "energy", "senders"):
        assert costs[1][name] == pytest.approx(costs[0][name])


def test_pilots_are_paid_once_for_each_node_and_a_summed_pilot_in_each_slot():
    def overhead(design):
        scheme = thirds(radio=Radio(pilots=7), design=DESIGNS[design]())
        return scheme(VALUES, 1).metrics["overhead_channel_uses"]

    assert (overhead("UniformForcing"), overhead("MatchedSum")) == (6 * 7, 3 * 7)


def test_control_pays_for_reports_factors_and_the_assignment():
    scheme = thirds(radio=Radio(1, control_bits=16))
    overhead, link = scheme(VALUES, 1).metrics["overhead_channel_uses"], scheme.link(6, 1)
    up = np.log2(1 + abs(link.uplink_estimate[:, 0]) ** 2 / 1e-5)
    down = np.log2(1 + 10 * abs(link.downlink_estimate[:, 0]) ** 2 / 1e-5)
    reports, factors = (2 * 16 / up).sum(), (2 * 2 * 16 / np.minimum(down[:3], down[3:])).sum()
    assert overhead == pytest.approx(reports + factors + 6 * np.log2(3) / down.min())


def test_a_designs_state_and_log_follow_the_nodes_from_slot_to_slot():
    scheme = Robust(Radio(1), groups=3, design=CarryOver())
    for round in (1, 2, 3):
        debt = scheme(VALUES, round).per_node["debt"]
    assert len(set(debt)) > 3
    np.testing.assert_array_equal(debt, scheme.run_state.memory.states["design"]["debt"])


def test_state_by_row_is_refused():
    class InState(UniformForcing):
        def design(self, problem):
            problem.context.state["queue"] = problem.weights.copy()
            return super().design(problem)

    class InAttribute(UniformForcing):
        def design(self, problem):
            self.queue = problem.weights.copy()
            return super().design(problem)

    for design in (InState(), InAttribute()):
        with pytest.raises((InputError, SimulationError), match=r"queue.*context\.recall"):
            thirds(design=design)(VALUES, 1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"downlink": "relay"}, "forwards the antennas"),
        ({"uplink": "error_memory"}, "cannot run in the slots"),
        ({"uplink": "private"}, "cannot run in the slots"),
    ],
)
def test_links_that_cannot_take_slots_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        thirds(**settings)


def test_a_wrong_assignment_is_refused():
    class Short(Grouping):
        def assign(self, context):
            return [0, 1]

    with pytest.raises(SimulationError, match="`grouping` Short must return a whole number"):
        thirds(grouping=Short())(VALUES, 1)


def test_the_rule_guards_a_codecs_extra_trip_too():
    class Agree(Codec):
        def encode(self, values, context):
            return context.exchange(values[:, :1]).expand_as(values)

    scheme = Scheme(Agree(), "ideal", rule="median", downlink="ideal")
    assert scheme(torch.tensor([[1.0, 0], [2, 0], [1e9, 0]]), 1).server_estimate.tolist() == [2, 2]


def test_the_share_of_clean_groups():
    class Clean(Rule):
        def combine(self, sums, context):
            context.log("clean", (sums[:, 0] == 1).double().mean())
            return sums[0]

    scheme = Scheme(uplink="ideal", grouping=RandomGroups(5), rule=Clean(), downlink="ideal")
    scheme.attack = Flip(count=2)
    shares = [scheme(torch.ones(20, 1), round).metrics["clean"] for round in range(1, 201)]
    assert set(shares) == {0.6, 0.8}
    assert np.mean(shares) == pytest.approx(math.comb(18, 4) / math.comb(20, 4), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_keeps_the_contract_in_slots(name):
    radio = Radio(2, dropout=0.2, pilots=50, control_bits=16)
    check_contract(Robust(radio, groups=2, design=DESIGNS[name]()), size=21, rounds=2)


@pytest.mark.slow
def test_robust_on_subcarriers_keeps_the_contract_and_passes_the_audit():
    radio = Radio(2, num_subcarriers=2, dropout=0.2, pilots=50, control_bits=16)
    scheme = Robust(radio, groups=3, channel=Multipath(), design=CarryOver())
    check_contract(scheme, size=21, rounds=4)
    assert audit(scheme, size=21, rounds=2) == []


@pytest.mark.slow
def test_the_audit_sees_into_slots():
    class Peeking(MultipleAccess):
        def send(self, values, context):
            return context.air.up(1e-3 * (values - values.mean(dim=0)))[0].real

    class Underpaid(MultipleAccess):
        def send(self, values, context):
            context.air.upload(1)
            return values.mean(dim=0)

    for uplink, kind in ((Peeking(), "leak"), (Underpaid(), "bits")):
        findings = audit(thirds(uplink=uplink, rule="median"), size=101, rounds=2)
        assert [(f.stage.split()[0], f.kind) for f in findings] == [("`uplink`", kind)]


def test_a_group_that_needs_no_power_still_counts():
    result = Robust(Radio(**QUIET), groups=3)(torch.ones(6, 4), 1)
    torch.testing.assert_close(result.estimates, torch.ones(6, 4))
