"""Codecs that make extra trips over the links, and codecs that the nodes decode."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import Codec, Scheme, Server, check_contract
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import CarryOver, Multipath, Radio, Rician, UniformForcing

SIZES = np.array([1.0, 2, 3, 4, 9])
ROWS, COLUMNS = 12, 7
QUIET = {"server_noise_dbw": -np.inf, "node_noise_dbw": -np.inf}


def gradients(round=1):
    return torch.tensor(np.random.default_rng(round).normal(0.2, 1, (5, ROWS * COLUMNS)))


class RankOne(Codec):
    """One step of power iteration: the left factor takes a trip of its own."""

    decoded_by_nodes = True

    def encode(self, values, context):
        matrices = values.view(-1, ROWS, COLUMNS)
        left = context.exchange(matrices @ values.new_tensor(context.rng.normal(size=COLUMNS)))
        context.node_state["left"] = left = left / left.norm(dim=1, keepdim=True)
        return (left[:, None] @ matrices)[:, 0]

    def decode(self, values, context):
        return (context.node_state["left"][:, :, None] * values[:, None]).flatten(1)[: len(values)]


class FromOnes(RankOne):
    def encode(self, values, context):
        matrices = values.view(-1, ROWS, COLUMNS)
        left = context.exchange(matrices.sum(dim=2))
        context.node_state["left"] = left = left / left.norm(dim=1, keepdim=True)
        return (left[:, None] @ matrices)[:, 0]


class Twice(Codec):
    """Sends the gradients an extra time, and keeps what came back."""

    def encode(self, values, context):
        context.node_state["heard"] = context.exchange(values)
        return values


class Counting(UniformForcing):
    calls = 0

    def design(self, problem):
        self.calls += 1
        problem.context.log("calls", self.calls)
        return super().design(problem)


@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize("downlink", ["relay", "analog", "ideal"])
def test_two_trips_give_the_plain_result_and_both_are_charged(downlink, subcarriers):
    radio = Radio(2, num_subcarriers=subcarriers, **QUIET)
    scheme = Scheme(FromOnes(), downlink=downlink, radio=radio, channel=Multipath())
    result = scheme(gradients(), 1, SIZES)
    mean = (SIZES / SIZES.sum() @ gradients().numpy()).reshape(ROWS, COLUMNS)
    left = mean.sum(axis=1) / np.linalg.norm(mean.sum(axis=1))
    for estimate in result.estimates:
        np.testing.assert_allclose(estimate, np.outer(left, left @ mean).ravel())
    assert result.metrics["channel_uses"] == 2 * (ROWS + COLUMNS)


@pytest.mark.parametrize("links", [("analog", "analog"), ("digital", "digital")])
def test_a_second_trip_costs_as_much_again_and_meets_fresh_noise(links):
    class Once(Codec):
        def encode(self, values, context):
            return values

    schemes = [Scheme(codec, links[0], None, links[1]) for codec in (Once(), Twice())]
    once, twice = (scheme(gradients(), 1, SIZES) for scheme in schemes)
    for name in ("channel_uses", "energy"):
        assert twice.metrics[name] == pytest.approx(2 * once.metrics[name], rel=0.02)
    heard = schemes[1].run_state.memory.node_states["codec"]["heard"]
    assert torch.equal(heard, once.estimates)
    assert not torch.equal(heard, twice.estimates)


def test_each_trip_has_a_debt_of_its_own():
    plain, coded = (Scheme(c, design=CarryOver(1e-3), radio=Radio(1)) for c in ((), Twice()))
    for round in (1, 2, 3):
        debts = [scheme(gradients(round), round).per_node["debt"] for scheme in (plain, coded)]
    assert debts[0].max() > 0.1
    np.testing.assert_allclose(*debts)


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_state_in_attributes_stays_apart(subcarriers):
    scheme = Scheme(Twice(), design=Counting(), radio=Radio(2, num_subcarriers=subcarriers))
    assert [scheme(gradients(), round).metrics["calls"] for round in (1, 2, 3)] == [1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("design", [CarryOver, Counting])
@pytest.mark.parametrize(
    ("subcarriers", "channel", "downlink"),
    [(1, Rician, "relay"), (3, Multipath, "relay"), (3, Multipath, "analog")],
)
def test_it_resumes_and_shards(design, subcarriers, channel, downlink):
    radio = Radio(2, num_subcarriers=subcarriers, dropout=0.2)
    scheme = Scheme(RankOne(), downlink=downlink, design=design(), radio=radio, channel=channel())
    check_contract(scheme, size=ROWS * COLUMNS, rounds=4)


def test_an_exchange_is_refused_where_it_cannot_be_made():
    class Chatty(Server):
        def update(self, estimate, context):
            return context.exchange(estimate)

    class Rowless(Codec):
        def encode(self, values, context):
            return context.exchange(values[0])

    for stages, message in [
        ({"codecs": Twice(), "downlink": "tracking"}, "Twice .* TrackingBroadcast cannot carry"),
        ({"server": Chatty(), "downlink": "ideal"}, "Chatty .* for a codec's encode"),
        ({"codecs": Rowless()}, r"Rowless must give context.exchange a tensor \[5, m\]"),
    ]:
        with pytest.raises(SimulationError, match=message):
            Scheme(**stages)(gradients(), 1)


class Head(Codec):
    def encode(self, values, context):
        return values[:, :10]

    def decode(self, values, context):
        return torch.nn.functional.pad(values, (0, context.size - 10))


class HeadAtNodes(Head):
    decoded_by_nodes = True


def test_nodes_that_decode_are_sent_only_the_short_vector():
    codecs, radio = (Head(), HeadAtNodes()), Radio(2, **QUIET)
    server, nodes = (Scheme(c, downlink="analog", radio=radio)(gradients(), 1) for c in codecs)
    assert (server.metrics["channel_uses"], nodes.metrics["channel_uses"]) == (10 + 84, 10 + 10)
    torch.testing.assert_close(nodes.estimates, server.estimates)


@pytest.mark.parametrize("stages", [{"server": "adam"}, {"downlink": "tracking"}])
def test_a_server_that_never_decodes_cannot_act_on_the_gradient(stages):
    with pytest.raises(InputError, match="The nodes decode `codec` HeadAtNodes"):
        Scheme(HeadAtNodes(), **{"downlink": "analog"} | stages)
