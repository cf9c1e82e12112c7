"""Flat designs and links on each subcarrier, against the flat path and plain loops."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import Broadcast, Codec, MultipleAccess, Scheme, check_contract
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.studies.draws import FIGURES, draw_errors
from airfl_lightning.wireless import Radio, Rician, UniformForcing
from airfl_lightning.wireless.channels import Multipath
from airfl_lightning.wireless.designs.energy_budget import EnergyBudget
from airfl_lightning.wireless.link import draw_conditions

SIZES = np.array([1.0, 2, 3, 4, 9])


def gradients(d=1001):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(5, d)) + rng.normal(size=d)) * rng.uniform(0.1, 0.3, (5, 1))
    return torch.tensor(values * (1 + np.arange(d) % 4) + rng.normal(0.3, 0.1, (5, 1)))


def selective(subcarriers=4, antennas=2, radio=None, **stages):
    radio = Radio(antennas, num_subcarriers=subcarriers, **radio or {})
    return Scheme(radio=radio, channel=Multipath(), **stages)


class Counting(UniformForcing):
    """Keeps one count in an attribute and one in its context."""

    calls = 0

    def design(self, problem):
        self.calls += 1
        state = problem.context.state
        state["gain"] = state.get("gain", 0) + abs(problem.uplink[0, 0])
        problem.context.log("calls", self.calls)
        problem.context.log("summed_gain", state["gain"])
        chosen = super().design(problem)
        return replace(chosen, offsets=chosen.offsets + self.calls * state["gain"])


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize(
    "links",
    [("analog", "relay"), ("analog", "analog"), ("analog", "ideal"), ("digital", "digital")],
)
def test_equal_subcarriers_give_the_flat_result(links, pack):
    flat, broadband = (
        Scheme((), links[0], None, links[1], radio=Radio(2, num_subcarriers=m), pack=pack)(
            gradients(1024), 1, SIZES
        ).metrics
        for m in (1, 8)
    )
    assert list(flat) == list(broadband)
    for name in flat.keys() - {"mse_measured", "gradient_mse"}:
        # What is forwarded or sent afresh includes the noise that was drawn.
        exact = name in ("mse_uplink", "channel_uses", "node_power_mean_w") or "relay" in links
        close = (
            1e-9 if exact and name not in ("energy", "downlink_energy", "server_power_w") else 0.1
        )
        assert broadband[name] == pytest.approx(flat[name], rel=close, abs=1e-12), name


@pytest.mark.parametrize(("size", "pack"), [(1001, False), (1001, True), (3, False), (3, True)])
@pytest.mark.parametrize("downlink", ["relay", "analog"])
def test_without_noise_every_entry_returns_to_its_place(size, pack, downlink):
    quiet = {"server_noise_dbw": -np.inf, "node_noise_dbw": -np.inf}
    result = selective(radio=quiet, pack=pack, downlink=downlink)(gradients(size), 1, SIZES)
    wanted = torch.tensor(SIZES / SIZES.sum()) @ gradients(size)
    torch.testing.assert_close(result.estimates, wanted.expand(5, -1))
    torch.testing.assert_close(result.server_estimate, wanted)
    assert result.metrics["channel_uses"] == 2 * np.ceil(size / (2 if pack else 1))


def test_one_antenna_matches_a_loop_over_the_subcarriers():
    scheme, values = selective(antennas=1, downlink="ideal"), gradients(8000).numpy()
    result = scheme(torch.tensor(values), 1, SIZES)
    symbols = (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)
    amplitudes, noise, power = SIZES / SIZES.sum() * values.std(1), [], []
    errors = (result.estimates[0].numpy() - SIZES / SIZES.sum() @ values) ** 2
    for index, band in enumerate(scheme.conditions(5, 1).oracle.bands):
        gains = abs(band.uplink[:, 0]) ** 2
        level = (gains / amplitudes**2).min()
        noise.append(1e-5 / level)
        power.append(level * amplitudes**2 / gains * (symbols[:, index::4] ** 2).mean(1))
        assert errors[index::4].mean() == pytest.approx(noise[-1] / 2, rel=0.12)
    assert max(noise) > 1.5 * min(noise)
    assert result.metrics["mse"] == pytest.approx(np.mean(noise))
    np.testing.assert_allclose(result.per_node["power_w"], np.mean(power, axis=0))


@pytest.mark.parametrize("downlink", ["relay", "analog"])
def test_measured_and_expected_errors_agree(downlink):
    radio = {"dropout": 0.3, "csi_error": 0.02 * (downlink == "relay")}
    metrics = selective(radio=radio, downlink=downlink)(gradients(40_000), 2, SIZES).metrics
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.03)


def test_subcarriers_have_noise_of_their_own():
    scheme = Scheme(radio=Radio(2, num_subcarriers=2))
    values = gradients(2000).repeat_interleave(2, dim=1)
    errors = scheme(values, 1).estimates[0] - values.mean(0)
    assert abs(np.corrcoef(errors[0::2], errors[1::2])[0, 1]) < 0.1


def test_state_is_kept_apart_and_logs_are_averaged():
    scheme, gain = selective(design=Counting()), 0
    for round in (1, 2, 3):
        metrics = scheme(gradients(), round).metrics
        gain += np.mean([abs(b.uplink_estimate[0, 0]) for b in scheme.link(5, round).bands])
        assert (metrics["calls"], metrics["summed_gain"]) == (round, pytest.approx(gain))


class Remembering(MultipleAccess):
    def send(self, values, context):
        assert context.size == values.shape[1]
        total = values + context.node_state.get("last", 0) / 2 + context.normal(values)
        context.node_state["last"] = total
        gain = float(abs(context.link.uplink_estimate).sum())
        context.air.upload(context.size)
        return context.shard.sum(total.sum(0)) * gain


@pytest.mark.parametrize(
    "stages",
    [{"design": Counting()}, {"design": EnergyBudget()}, {"uplink": Remembering()}],
    ids=["attributes", "state", "node_state"],
)
def test_it_resumes_and_shards(stages):
    check_contract(selective(3, downlink="analog", **stages), rounds=4, size=31)


def test_the_power_limit_holds_for_the_whole_band():
    class Loud(MultipleAccess):
        def __init__(self, watts):
            self.watts = watts

        def send(self, values, context):
            on = context.link is context.air.link and values.shape[1] == 251  # The first alone.
            context.air.up(torch.ones_like(values) * on * self.watts**0.5)
            return values[0]

    metrics = selective(uplink=Loud(3.9), downlink="ideal")(gradients(), 1).metrics
    assert metrics["node_power_max_w"] == pytest.approx(3.9 * 251 / 1001)
    with pytest.raises(SimulationError, match="W allowed"):
        selective(uplink=Loud(4.1), downlink="ideal")(gradients(), 1)


def test_faults_name_the_subcarrier_and_leave_the_global_generators():
    class Short(Broadcast):
        def send(self, vector, context):
            return torch.rand(251)

    class Peeking(Codec):
        def encode(self, values, context):
            return values * abs(context.link.uplink_estimate).sum()

    before = torch.get_rng_state()
    with pytest.raises(SimulationError, match=r"Short on subcarrier 1 returned shape \[251\]"):
        selective(downlink=Short(), design=Counting())(gradients(), 1)
    assert torch.equal(before, torch.get_rng_state())
    with pytest.raises(InputError, match=r"num_subcarriers.*link\.bands"):
        selective(codecs=Peeking())(gradients(), 1)


def test_draws_without_training_average_the_subcarriers():
    def errors(channel, design, subcarriers):
        radio = Radio(1, num_subcarriers=subcarriers)
        parts = {"radio": radio, "channel": channel, "design": design, "solver": "sca"}
        figures, logged = zip(*draw_errors(5, 0, 3, **parts), strict=True)
        return np.array(figures), logged

    flat, _ = errors(Rician(), UniformForcing(), 1)
    np.testing.assert_allclose(errors(Rician(), UniformForcing(), 4)[0], flat, atol=1e-12)
    figures, logged = errors(Multipath(), Counting(), 4)
    found = figures[:, FIGURES.index("mse_uplink")]
    links = [draw_conditions(Radio(1, num_subcarriers=4), Multipath(), 5, 0, r) for r in (1, 2, 3)]
    weakest = np.array([[abs(b.uplink).min() for b in link.oracle.bands] for link in links])
    np.testing.assert_allclose(found, (1e-5 / 25 / weakest**2).mean(axis=1))
    assert [log["calls"] for log in logged] == [1, 2, 3]
