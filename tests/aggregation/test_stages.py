"""The path through the stages: what each is given, what links charge, and what is refused."""

import itertools

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    Aggregate,
    Aggregator,
    AirComp,
    Broadcast,
    Codec,
    Digital,
    ErrorFree,
    IdealDownlink,
    MultipleAccess,
    Scheme,
    Server,
    check_contract,
)
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import Radio, Rician, UniformForcing

SIZES = np.array([1.0, 2, 3, 4, 9])
WEIGHTS = torch.tensor(SIZES / SIZES.sum())
NOISELESS = Radio(2, server_noise_dbw=-np.inf, node_noise_dbw=-np.inf)
IDEAL = {"uplink": "ideal", "downlink": "ideal"}


def gradients(d=60):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(5, d)) + rng.normal(size=d)) * rng.uniform(0.1, 0.3, (5, 1))
    return torch.tensor(values + rng.normal(0.3, 0.1, (5, 1)))


def codec(encode, decode=None):
    methods = {"encode": encode} | ({"decode": decode} if decode else {})
    return type("Mine", (Codec,), {name: staticmethod(f) for name, f in methods.items()})()


def server(update):
    return type("Mine", (Server,), {"update": staticmethod(update)})()


def first_third():
    return codec(lambda v, c: v[:, :20], lambda v, c: torch.nn.functional.pad(v, (0, 40)))


@pytest.mark.parametrize(
    ("preset", "links"),
    [
        (AirComp, ("analog", "relay")),
        (IdealDownlink, ("analog", "ideal")),
        (Digital, ("digital", "digital")),
        (ErrorFree, ("ideal", "ideal")),
    ],
)
def test_a_preset_only_names_its_stages(preset, links):
    named, plain = (
        s(gradients(), 2, SIZES) for s in (preset(), Scheme((), links[0], None, links[1]))
    )
    assert torch.equal(named.estimates, plain.estimates)
    assert named.metrics == plain.metrics


@pytest.mark.parametrize("downlink", ["relay", "analog", "ideal"])
def test_codecs_encode_in_order_and_decode_in_reverse(downlink):
    ramp = torch.arange(1.0, 21)
    scaled = codec(lambda v, c: v * ramp, lambda v, c: v / ramp)
    scheme = Scheme([first_third(), scaled], downlink=downlink, radio=NOISELESS)
    result = scheme(gradients(), 1, SIZES)
    exact = WEIGHTS @ gradients()
    torch.testing.assert_close(result.estimates, (exact * (torch.arange(60) < 20)).expand(5, -1))
    assert result.metrics["gradient_mse"] == pytest.approx(float(exact[20:].square().sum()) / 60)
    assert "mse" not in result.metrics
    assert result.metrics["channel_uses"] == {"relay": 40, "analog": 80, "ideal": 80}[downlink]


def test_the_server_runs_between_the_links():
    scheme = Scheme(server=server(lambda x, c: x**3), downlink="analog", radio=NOISELESS)
    result = scheme(gradients(), 1, SIZES)
    torch.testing.assert_close(result.estimates, ((WEIGHTS @ gradients()) ** 3).expand(5, -1))
    torch.testing.assert_close(result.server_estimate, result.estimates[0])
    assert "mse" not in result.metrics


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize(
    "links",
    [
        ("analog", "relay"),
        *itertools.product(["analog", "digital", "ideal"], ["analog", "digital", "ideal"]),
    ],
)
def test_expected_and_measured_errors_agree_for_any_links(links, pack):
    biased = codec(lambda v, c: v.clamp(max=0.5))
    radio = Radio(2, 20, 10, dropout=0.3)
    metrics = Scheme(biased, links[0], None, links[1], radio=radio, pack=pack)(
        gradients(30_001), 1, SIZES
    ).metrics
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.03)
    assert metrics["mse"] / 2.1 < metrics["gradient_mse"] < 1.03 * metrics["mse"]


@pytest.mark.parametrize("pack", [False, True])
def test_the_analog_downlink_has_the_noise_of_its_closed_form(pack):
    local = gradients(40_000)
    result = Scheme(uplink="ideal", downlink="analog", radio=Radio(1), pack=pack)(local, 1)
    gains = abs(Rician().draw(5, 1, 0, 1).downlink[:, 0]) ** 2
    noise = float(local.mean(0).var()) * 1e-5 / (10 * gains) / (1 if pack else 2)
    np.testing.assert_allclose(result.per_node["gradient_mse"], noise, rtol=0.03)
    assert result.metrics["server_power_w"] == pytest.approx(10)
    assert result.metrics["energy"] == pytest.approx(10 * (20_000 if pack else 40_000))
    assert result.metrics["downlink_snr_db"] == pytest.approx(
        np.mean(10 * np.log10(1e6 * Rician().draw(5, 1, 0, 1).downlink_path_gain))
    )
    assert "uplink_snr_db" not in result.metrics


def test_a_subclass_that_changes_the_gradients_keeps_to_the_limit():
    class Signs(AirComp):
        def aggregate(self, gradients):
            gradients.values.sign_()
            return super().aggregate(gradients)

    result = Signs(NOISELESS)(gradients(), 1, SIZES)
    assert result.metrics["node_power_max_w"] == pytest.approx(1)
    torch.testing.assert_close(result.estimates[0], WEIGHTS @ gradients().sign())
    assert result.metrics["mse"] == pytest.approx(result.metrics["gradient_mse"])


def test_nearly_constant_gradients_keep_to_the_limit():
    local = (1 + 3e-7 * gradients(1000)).float()
    assert AirComp()(local, 1).metrics["node_power_max_w"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("scale", "loss_db"), [(1e-32, 30), (1, 230)])
def test_extreme_errors_are_measured_in_single_precision(scale, loss_db):
    local = (scale * gradients(20_000)).float()
    metrics = AirComp(channel=Rician(reference_loss_db=loss_db))(local, 1).metrics
    assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=0.05, abs=0)


class Repeating(MultipleAccess):
    def __init__(self, amplitude):
        self.amplitude = amplitude

    def send(self, values, context):
        heard = [context.air.up(self.amplitude * values.sign()) for _ in range(3)]
        return sum(heard)[0].real


class Shouting(Broadcast):
    def send(self, vector, context):
        return context.air.down(3 * vector.sign().expand(2, -1)).real


def test_a_users_link_is_charged_for_what_it_sends():
    result = Scheme(uplink=Repeating(0.5), downlink="digital", radio=NOISELESS)(gradients(), 1)
    assert result.metrics["channel_uses"] == 3 * 60
    assert result.metrics["energy"] == pytest.approx(5 * 180 * 0.25)
    h = torch.tensor(Rician().draw(5, 2, 0, 1).uplink[:, 0].real)
    torch.testing.assert_close(
        result.server_estimate, 1.5 * h @ gradients().sign(), atol=1e-12, rtol=0
    )


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (Scheme(uplink=Repeating(2), downlink="ideal"), "Repeating has node 0 send 4 W of 1 W"),
        (
            Scheme(uplink=Repeating(1), downlink="ideal", radio=Radio(dropout=0.9)),
            "Repeating has node . send, but it has dropped out",
        ),
        (Scheme(downlink=Shouting(), radio=Radio(2)), "Shouting has the server send 18 W of 10 W"),
    ],
)
def test_a_users_link_cannot_break_a_limit(scheme, message):
    with pytest.raises(SimulationError, match=f"round 1, .*{message}"):
        scheme(gradients(), 1)


def from_round_2(fault):
    return lambda v, c: fault(v, c) if c.round == 2 else v


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda v, c: v[1:], "returned shape"),
        (lambda v, c: v[..., 1:], "returned shape"),
        (lambda v, c: v * np.nan, "returned NaN"),
        (lambda v, c: v / 0, "returned NaN or infinity"),
        (lambda v, c: None, "must return a real tensor .* not NoneType"),
        (lambda v, c: v * 1j, "must return a real tensor .* not a complex"),
        (lambda v, c: c.state.update(seen={1}) or v, r"keeps a set in state\['seen'\]"),
        (lambda v, c: c.node_state.update(x=np.ones(3)) or v, r"keeps node_state\['x'\]"),
        (lambda v, c: c.log("energy", 0) or v, "logs 'energy', which the run keeps"),
        (lambda v, c: c.log("=1+1", 0) or v, "logs '=1\\+1'"),
        (lambda v, c: c.log("x", np.nan) or v, "logs a x that is not finite"),
        (lambda v, c: c.log("x", v) or v, "logs x as float64 of shape"),
    ],
)
@pytest.mark.parametrize("role", ["codec", "server"])
def test_a_faulty_stage_is_named_in_its_round(role, fault, message):
    stage = from_round_2(fault)
    stages = {"codecs": codec(stage)} if role == "codec" else {"server": server(stage)}
    scheme = Scheme(**stages, downlink="analog")
    scheme(gradients(), 1)
    with pytest.raises(SimulationError, match=f"round 2, `{role}` Mine {message}"):
        scheme(gradients(), 2)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ({"server": server(lambda x, c: x)}, "cannot run under `downlink` relay"),
        ({"uplink": "digital"}, "no signals to forward"),
        ({"uplink": "analogue"}, "must be one of analog"),
        ({"codecs": Codec}, "an instance of Codec"),
        ({"design": UniformForcing()} | IDEAL, "`design` would have no effect"),
    ],
)
def test_stages_that_do_not_fit_are_refused(stages, message):
    with pytest.raises(InputError, match=message):
        Scheme(**stages)


def test_a_logged_figure_is_the_mean_over_the_nodes():
    def encode(values, context):
        context.log("norm", values.norm(dim=1))
        context.log("rate", context.lr)
        return values

    result = Scheme(codec(encode), **IDEAL)(gradients(), 1, SIZES, lr=0.25)
    np.testing.assert_allclose(result.per_node["norm"], gradients().norm(dim=1))
    assert result.metrics["norm"] == pytest.approx(float(gradients().norm(dim=1).mean()))
    assert result.metrics["rate"] == 0.25


def test_decode_draws_what_encode_drew():
    def factors(values, context):
        common = context.normal(values[0]) + torch.rand(60) + np.random.rand()
        return common + torch.tensor(context.rng.random(60))

    masking = codec(lambda v, c: v * factors(v, c), lambda v, c: v / factors(v, c))
    estimates = Scheme(masking, radio=NOISELESS)(gradients(), 1, SIZES).estimates
    torch.testing.assert_close(estimates[0], WEIGHTS @ gradients())


def test_each_node_and_stage_has_noise_of_its_own():
    drawn = []
    noisy = [codec(lambda v, c: drawn.append(c.normal(v)) or v) for _ in range(2)]
    Scheme(noisy, **IDEAL)(gradients(20_000), 1)
    np.testing.assert_allclose(np.cov(torch.cat(drawn)), np.eye(10), atol=0.04)


def test_global_generators_follow_seed_and_round_and_are_put_back():
    class Noisy(Aggregator):
        def __init__(self, seed):
            self.seed = seed

        def aggregate(self, gradients):
            return Aggregate(torch.randn_like(gradients.values), {"numpy": np.random.rand()})

    def draws(seed, round):
        result = Noisy(seed)(gradients(), round)
        return float(result.estimates[0, 0]), result.metrics["numpy"]

    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = draws(0, 1)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert (np.random.get_state()[1] == states[1]).all()
    torch.rand(1), np.random.rand()
    assert draws(0, 1) == first
    assert len({*first, *draws(1, 1), *draws(0, 2)}) == 6


@pytest.mark.parametrize("view", [lambda v: v, lambda v: v[:, :5], lambda v: v.numpy()])
def test_state_is_safe_from_later_stages_and_starts_empty_in_a_new_run(view):
    seen = []

    class Remembering(AirComp):
        def aggregate(self, gradients):
            seen.append(gradients.context.node_state.get("last"))
            gradients.context.node_state["last"] = view(gradients.values)
            return super().aggregate(gradients)

    aggregator = Remembering()
    for round in (1, 2, 1):
        aggregator(gradients(), round)
    assert (seen[0], seen[2]) == (None, None)
    np.testing.assert_array_equal(seen[1], view(gradients()))
    assert aggregator.run_state.nbytes == seen[1].nbytes


def test_an_aggregator_may_wrap_a_scheme():
    class Wrapping(Aggregator):
        def __init__(self):
            self.inner = AirComp(seed=3)

        def aggregate(self, gradients):
            return self.inner(gradients.values, gradients.round, gradients.weights)

    wrapper = Wrapping()
    for round in (1, 2):
        wanted = AirComp(seed=3)(gradients(), round).estimates
        assert torch.equal(wrapper(gradients(), round).estimates, wanted)
    check_contract(Wrapping)
    wrapper.aggregate = wrapper.inner.aggregate
    with pytest.raises(InputError, match="cannot take another aggregator's round"):
        wrapper(gradients(), 3)


def uplink(send):
    return type("Mine", (MultipleAccess,), {"send": staticmethod(send)})()


@pytest.mark.parametrize(
    ("send", "message"),
    [
        (lambda v, c: c.air.up(v.T), r"air.up a torch.float64 of shape \[60, 5\]"),
        (lambda v, c: c.air.up(v.numpy()), "air.up a ndarray"),
        (lambda v, c: c.air.down(v), r"\[4, n\] with a row for each antenna"),
        (lambda v, c: c.air.upload(-100), "air.upload -100.0 bits"),
        (lambda v, c: c.air.upload([1, 2, 3]), "one for each of all 5 nodes"),
        (lambda v, c: c.air.broadcast(np.nan), "air.broadcast nan bits"),
    ],
)
def test_what_the_air_cannot_carry_names_the_link(send, message):
    with pytest.raises(SimulationError, match=f"In round 1, `uplink` Mine gives .*{message}"):
        Scheme(uplink=uplink(send), downlink="ideal")(gradients(), 1)


def test_a_link_that_avoids_the_air_is_stopped():
    with pytest.raises(SimulationError, match=r"`uplink` Mine .* sent nothing .* `uses = \(\)`"):
        Scheme(uplink=uplink(lambda v, c: v.mean(0)), downlink="ideal")(gradients(), 1)


@pytest.mark.parametrize("zeros", [torch.zeros, np.zeros])
def test_views_in_state_are_refused_only_if_they_overlap(zeros):
    def keeping(parts):
        def update(estimate, context):
            context.state.update(zip("ab", parts(zeros((2, 3))), strict=True))
            return estimate

        return Scheme(server=server(update), **IDEAL)

    keeping(lambda whole: (whole[0], whole[1]))(gradients(), 1)
    with pytest.raises(SimulationError, match=r"same memory in state\['a'\] and state\['b'\]"):
        keeping(lambda whole: (whole, whole[1]))(gradients(), 1)


@pytest.mark.parametrize(
    "stages", [{}, {"codecs": "randk"}, {"uplink": "digital"}, {"uplink": "energy"}]
)
def test_the_ideal_downlink_costs_the_airtime_of_the_analog_one(stages):
    ideal, analog = (
        Scheme(**stages, downlink=downlink)(gradients(), 1).metrics["channel_uses"]
        for downlink in ("ideal", "analog")
    )
    assert ideal == pytest.approx(analog)
