from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    AGGREGATORS,
    Aggregate,
    Aggregator,
    AirComp,
    Digital,
    IdealDownlink,
)
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import DESIGNS, FadeAware, Radio, Rician, Transceivers, UniformForcing

SIZES = np.array([1.0, 2, 3, 4, 5, 9])
LINEAR = [AGGREGATORS[name] for name in ("AirComp", "ErrorFree", "IdealDownlink", "Digital")]
ALWAYS_SENDING = [
    DESIGNS[name] for name in ("UniformForcing", "FadeAware", "PowerControl", "UplinkOnly")
]
QUIET = {"server_noise_dbw": -75, "node_noise_dbw": -75}


def gradients(d=40_001, dtype=torch.float64):
    """Correlated, with unequal spreads and means far from zero."""
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(6, d)) + rng.normal(size=d)) * rng.uniform(0.1, 0.3, (6, 1))
    return torch.tensor(values + rng.normal(1, 0.3, (6, 1)), dtype=dtype)


def real_error(result, local):
    return np.mean((result.estimates.numpy() - SIZES @ local.numpy() / SIZES.sum()) ** 2)


@pytest.mark.parametrize("kind", LINEAR)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_contract(kind, dtype):
    local = gradients(dtype=dtype)
    result = kind()(local, 3, SIZES)
    assert torch.equal(local, gradients(dtype=dtype))
    assert (result.estimates.shape, result.estimates.dtype) == (local.shape, dtype)
    metrics = result.metrics
    assert metrics["gradient_mse"] == pytest.approx(real_error(result, local), rel=1e-4, abs=1e-13)
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.03)
    assert metrics["mse_max"] >= metrics["mse"] * (1 - 1e-12)
    assert {"channel_uses", "energy"} <= metrics.keys()

    used = kind()
    used(local, 1, SIZES)
    assert torch.equal(used(local, 3, SIZES, overwrite=True).estimates, result.estimates)


@pytest.mark.parametrize("kind", LINEAR)
def test_constant_gradients_arrive_exactly(kind):
    local = torch.arange(6.0)[:, None].repeat(1, 7)
    wanted = SIZES @ np.arange(6) / SIZES.sum()
    np.testing.assert_allclose(kind()(local, 1, SIZES).estimates, wanted, rtol=1e-6)


@pytest.mark.parametrize("design", DESIGNS.values())
@pytest.mark.parametrize("impairment", [{}, {"csi_error": 0.1}, {"dropout": 0.4}])
@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.slow
def test_expected_mse_includes_every_bias(design, impairment, pack):
    local = gradients()
    result = AirComp(Radio(2, **QUIET, **impairment), design=design(), pack=pack)(local, 1, SIZES)
    metrics = result.metrics
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.03)
    if impairment:
        assert metrics["mse_bias"] > 0.05 * metrics["mse"]
    if pack:  # Both parts of the complex error reach the gradient.
        assert real_error(result, local) == pytest.approx(metrics["mse"], rel=0.03)
    assert metrics["server_power_w"] == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("design", ALWAYS_SENDING)
@pytest.mark.parametrize("pack", [False, True])
def test_each_part_of_the_mse_is_what_its_cause_alone_gives(design, pack):
    """The same transceivers are replayed, with each noise switched on in turn."""
    chosen, local = [], gradients()

    class Replayed(design):
        def design(self, problem):
            chosen.append(chosen[0] if chosen else super().design(problem))
            return chosen[0]

    def metrics(server, node):
        radio = Radio(2, 10, 0, server, node, csi_error=0.1, dropout=0.3)
        return AirComp(radio, design=Replayed(), pack=pack)(local, 1, SIZES).metrics

    expected = metrics(-62, -56)
    bias = metrics(-np.inf, -np.inf)["mse_measured"]
    assert expected["mse_bias"] == pytest.approx(bias, rel=1e-6)
    for part, noises in (("mse_uplink", (-62, -np.inf)), ("mse_downlink", (-np.inf, -56))):
        added = metrics(*noises)["mse_measured"] - bias
        assert expected[part] == pytest.approx(added, rel=0.03, abs=0.03 * (added * bias) ** 0.5)
        assert added > 0.02 * bias


def test_packing_halves_the_airtime_and_doubles_the_real_error():
    plain, packed = (AirComp(pack=pack)(gradients(), 1).metrics for pack in (False, True))
    assert (plain["channel_uses"], packed["channel_uses"]) == (80_002, 40_002)
    assert packed["gradient_mse"] == pytest.approx(2 * plain["gradient_mse"], rel=0.04)
    watts = 6 * plain["node_power_mean_w"] + plain["server_power_w"]
    assert plain["energy"] == pytest.approx(40_001 * watts)


def test_forwarding_the_real_part_spends_no_power_on_the_other_noise():
    radio, local = Radio(2, node_power_dbw=-30), gradients()  # The server hears mostly noise.
    paper = AirComp(radio)(local, 1)
    real = AirComp(radio, design=FadeAware(quantile=0, variance_floor=1e30))(local, 1)
    np.testing.assert_allclose(real.server_estimate, paper.server_estimate)
    for part in ("mse_uplink", "mse_downlink"):
        assert real.metrics[part] == pytest.approx(paper.metrics[part] / 2, rel=0.01)
    assert real.metrics["server_power_w"] == pytest.approx(10, rel=0.03)


def test_ideal_downlink_delivers_the_same_uplink_estimate_to_all():
    real, ideal = (kind()(gradients(), 1) for kind in (AirComp, IdealDownlink))
    np.testing.assert_allclose(ideal.estimates, real.server_estimate.expand(6, -1), atol=1e-9)
    assert ideal.metrics["mse"] == pytest.approx(real.metrics["mse_uplink"])


def test_gradients_that_cancel_need_no_server_power():
    half = gradients(100, torch.float32)[0]
    radio = Radio(1, server_noise_dbw=-np.inf)
    assert AirComp(radio)(torch.stack([half, -half]), 1).estimates.abs().max() < 1e-4


def test_nobody_sending_is_an_error_of_the_whole_gradient():
    local = gradients(100)
    for kind in (AirComp, Digital):
        result = kind(Radio(dropout=0.999999))(local, 1)
        assert not result.estimates.any()
        assert result.metrics["mse"] == pytest.approx(float(local.mean(0).square().mean()))


@pytest.mark.slow
def test_digital_is_unbiased_and_uses_its_levels():
    local = gradients(50)
    rounds = torch.stack([Digital(bits=2)(local, r).estimates[0] for r in range(1, 401)])
    assert len(rounds[0].unique()) == 4
    assert ((rounds.mean(0) - local.mean(0)).abs() <= 5 * rounds.std(0) / 20 + 1e-3).all()


def test_digital_airtime_is_bits_over_the_shannon_rates():
    channels = Rician().draw(6, 1, 0, 1)
    metrics = Digital(Radio(1), bits=3)(gradients(100), 1).metrics
    up = np.sum(300 / np.log2(1 + abs(channels.uplink) ** 2 / 1e-5))
    down = 300 / np.log2(1 + 10 * abs(channels.downlink).min() ** 2 / 1e-5)
    assert metrics["channel_uses"] == pytest.approx(up + down)
    assert metrics["energy"] == pytest.approx(up + 10 * down)


@pytest.mark.parametrize(
    ("part", "factor", "message"),
    [
        ("transmit", 1.01, "has node"),
        ("forward", 1.01, "server send"),
        ("receive", np.nan, "finite"),
    ],
)
def test_a_design_that_cheats_is_stopped(part, factor, message):
    class Cheat(UniformForcing):
        def design(self, problem):
            fair = vars(super().design(problem))
            return Transceivers(**fair | {part: factor * fair[part]})

    with pytest.raises(SimulationError, match=f"round 2, `design` Cheat.*{message}"):
        AirComp(design=Cheat())(gradients(100), 2)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda fair: None, "must return Transceivers, not NoneType"),
        (lambda fair: replace(fair, transmit=list(fair.transmit)), "`transmit` that is a list"),
        (lambda fair: replace(fair, server_combiner=np.ones(1)), "`server_combiner`"),
        (lambda fair: replace(fair, transmit=fair.transmit + 1e-3), "dropped out"),
    ],
)
def test_a_malformed_design_is_named(answer, message):
    class Broken(UniformForcing):
        def design(self, problem):
            return answer(super().design(replace(problem, available=np.zeros(6, bool))))

    with pytest.raises(SimulationError, match=message):
        AirComp(Radio(dropout=0.5), design=Broken())(gradients(100), 1)


@pytest.mark.parametrize(
    "name", ["uplink", "weights", "means", "deviations", "available", "budget.node_power"]
)
def test_a_design_cannot_change_what_it_is_judged_against(name):
    class Careless(UniformForcing):
        def design(self, problem):
            attrgetter(name)(problem)[0] = 0
            return super().design(problem)

    with pytest.raises(ValueError, match="read-only"):
        AirComp(design=Careless())(gradients(100), 1)


def test_digital_broadcasts_nothing_when_all_nodes_drop_out():
    metrics = Digital(Radio(dropout=0.9999))(gradients(100), 1).metrics
    assert (metrics["senders"], metrics["channel_uses"], metrics["energy"]) == (0, 0, 0)


def test_bad_input_is_named():
    class Truncating(Aggregator):
        def aggregate(self, gradients):
            return Aggregate(gradients.values[:1])

    with pytest.raises(SimulationError, match="shape"):
        Truncating()(gradients(5), 1)
    with pytest.raises(InputError, match="shardable"):
        Truncating().check_ranks(2)
    with pytest.raises(InputError, match="Weights must be 6"):
        AirComp()(gradients(5), 1, [1, 2])
    with pytest.raises(InputError, match="float32"):
        AirComp()(gradients(5).half(), 1)
