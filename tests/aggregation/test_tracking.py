import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import AirComp, Scheme, Tracking, check_contract
from airfl_lightning.aggregation.downlinks.kalman import Motion, follow_
from airfl_lightning.aggregation.downlinks.tracking import TrackingBroadcast
from airfl_lightning.core.errors import InputError
from airfl_lightning.paper.theorem.quadratic import Quadratic
from airfl_lightning.wireless import Multipath, Radio
from airfl_lightning.wireless.spread import Spread

SILENT = {"server_noise_dbw": -np.inf, "node_noise_dbw": -np.inf}


def gradients(rounds, size, nodes=4):
    """They share a part that lasts, whose mean is far from zero."""
    rng = np.random.default_rng(0)
    return torch.tensor(rng.normal(size=(rounds, nodes, size)) + rng.normal(1, size=size))


def test_the_filter_is_a_textbook_kalman_filter():
    rng, nodes, size, state = np.random.default_rng(0), 2, 3, {}
    eye = np.eye(size)
    means, covariances = np.zeros((nodes, 2 * size)), np.zeros((nodes, 2 * size, 2 * size))
    for _ in range(8):
        growth, persistence, innovation, *mix = rng.uniform(0.3, 1.3, 5)
        heard, noise = rng.normal(size=(nodes, size)), rng.uniform(0.1, 5, nodes)
        motion = Motion(growth, persistence, innovation, tuple(mix))
        steps = follow_(torch.tensor(heard), noise[:, None], motion, Spread(size, 1, False), state)

        move = np.kron([[growth, persistence], [0, persistence]], eye)
        push, observe = np.vstack([eye, eye]), np.kron(mix, eye)
        for k in range(nodes):
            before, mean = means[k, :size].copy(), move @ means[k]
            prior = move @ covariances[k] @ move.T + innovation * push @ push.T
            gain = prior @ observe.T @ np.linalg.inv(observe @ prior @ observe.T + noise[k] * eye)
            means[k] = mean + gain @ (heard[k] - observe @ mean)
            covariances[k] = prior - gain @ observe @ prior
            np.testing.assert_allclose(steps[k], means[k, :size] - before, atol=1e-12)


@pytest.mark.parametrize("pack", [False, True])
def test_the_filter_knows_its_own_error_and_keeps_the_bound(pack):
    downlink = TrackingBroadcast(signal_cost=1)
    radio = Radio(1, server_power_dbw=20)
    scheme = Scheme(uplink="ideal", downlink=downlink, radio=radio, pack=pack)
    bound = np.zeros(4)
    for round, local in enumerate(gradients(15, 4000), start=1):
        scheme(local - 1, round)
        server = scheme.run_state.memory.states["downlink"]
        nodes = scheme.run_state.memory.node_states["downlink"]
        size, news = (float(server[name].square().mean().sqrt()) for name in ("position", "news"))
        gains = abs(scheme.conditions(4, round).oracle.channels.downlink[:, 0]) ** 2
        snr, leak = 100 * gains / 1e-5 * (1 if pack else 2), 1.5 * news / size
        bound = (bound + (leak * (1 + 1 / 1.5)) ** 2 / snr) / (1 + leak) ** 2
        believed = nodes["covariance"][:, 0, 0, 0]
        assert np.all(believed <= bound * size**2)
    measured = (nodes["position"] - server["position"]).square().mean(dim=1)
    np.testing.assert_allclose(measured, believed, rtol=0.2)


@pytest.mark.parametrize("downlink", ["tracking", "model"])
@pytest.mark.parametrize("size", [1, 2, 51])
@pytest.mark.parametrize("pack", [False, True])
def test_without_noise_every_node_gets_the_gradient(downlink, size, pack):
    scheme = Tracking(Radio(2, **SILENT), pack=pack).configure(downlink=downlink)
    local, sizes = gradients(6, size), np.array([1.0, 2, 3, 4])
    local[[0, 3]] = 0
    for round, values in enumerate(local, start=1):
        estimates = scheme(values, round, sizes, lr=0.1 / round).estimates
        wanted = np.tile(sizes @ values.numpy() / 10, (4, 1))
        np.testing.assert_allclose(estimates, wanted, atol=1e-9)


@pytest.mark.parametrize("downlink", ["tracking", "model"])
def test_replicas_hold_the_servers_model_under_a_schedule_that_touches_zero(downlink):
    scheme = Scheme(uplink="ideal", downlink=downlink, radio=Radio(4, 30))
    models = server = 0
    rates = [1, 1, 1, 0, 0.1, 0.1, 0.01, *[1e-3] * 13]
    for round, (local, lr) in enumerate(zip(gradients(20, 500), rates, strict=True), start=1):
        result = scheme(local, round, lr=lr)
        models, server = models + lr * result.estimates, server + lr * local.mean(dim=0)
        assert result.metrics["channel_uses"] == 500
    error = float((models - server).square().mean())
    assert 0 < error < server.var() * (0.02 if downlink == "tracking" else 0.05)
    if downlink == "tracking":
        assert result.metrics["tracking_error"] == pytest.approx(error)


@pytest.mark.parametrize("place", ["server", "nodes"])
@pytest.mark.slow
def test_smoothing_does_not_make_momentum_oscillate(place):
    """A stiff quadratic, on links as weak as the paper's with one antenna."""
    scheme = Tracking(Radio(1)).configure(server="momentum" if place == "server" else None)
    momentum, curvature = 0.9 * (place == "nodes"), torch.zeros(1000)
    curvature[:20] = torch.linspace(0.1, 4, 20)
    optima = torch.randn(20, 1000, generator=torch.Generator().manual_seed(0)) + 3
    models, velocity = torch.zeros(20, 1000), 0
    for round in range(1, 81):
        result = scheme(curvature * (models - optima), round, lr=0.05, momentum=momentum)
        velocity = momentum * velocity + result.estimates
        models -= 0.05 * velocity
    error = (models - optima.mean(dim=0))[:, :20].square().mean()
    assert error < 1  # From 9. With full smoothing it diverges.


def test_the_filter_allows_for_channel_error():
    """With no noise, inverting a badly known fade is the only error, and it is heavy-tailed."""
    radio, local = Radio(1, csi_error=0.3, **SILENT), gradients(20, 100, nodes=30)

    def drift(downlink):
        scheme = Scheme(uplink="ideal", downlink=downlink, radio=radio)
        return sum(scheme(local[r - 1], r).estimates for r in range(1, 21)).var(dim=0).mean()

    assert drift("tracking") < drift("analog")


def test_it_keeps_the_papers_airtime_and_two_tensors_for_each_node():
    scheme, local = Tracking(), gradients(2, 1000, nodes=20)
    results = [scheme(local[0], 1), scheme(local[1], 2), AirComp()(local[1], 2)]
    assert {result.metrics["channel_uses"] for result in results} == {2000}
    assert results[1].metrics["server_power_w"] == pytest.approx(10)
    assert scheme.run_state.nbytes < 2.25 * local[0].nbytes


def test_subcarriers_share_their_side_information():
    """With numbers of its own, a subcarrier's one entry would arrive whatever the noise."""
    radio = Radio(1, server_power_dbw=-30, num_subcarriers=16)
    scheme = Scheme(uplink="ideal", downlink="tracking", radio=radio, channel=Multipath())
    for round, local in enumerate(gradients(3, 16), start=1):
        scheme(local, round)
    believed = scheme.run_state.memory.node_states["downlink"]["covariance"][..., 0, 0]
    assert believed.shape == (4, 16)
    np.testing.assert_allclose(believed, believed[0, 0], rtol=0.2)


def test_it_repeats_resumes_and_shards():
    radio = Radio(2, csi_error=0.1, dropout=0.2)
    check_contract(Tracking(radio, pack=True).configure(server="adam"))


def test_resynchronisation_is_refused():
    with pytest.raises(InputError, match="resync_every"):
        Tracking().check_resynchronisation()


def descend(scheme, rounds):
    """The drift and the mean loss gap after each step of 1 / rho."""
    problem, curves = Quadratic(), []
    moments = problem.inputs.swapaxes(1, 2) @ problem.targets / problem.samples
    models, hessian = np.zeros_like(moments), problem.hessians.mean(axis=0)
    for round in range(1, rounds + 1):
        local = torch.tensor(problem.hessians @ models - moments).flatten(1)
        estimates = scheme(local, round, lr=1 / problem.rho).estimates
        models = models - estimates.numpy().reshape(models.shape) / problem.rho
        errors = models - problem.optimum
        curves.append([models.var(axis=0).sum(), np.sum(errors * (hessian @ errors)) / 40])
    return np.array(curves)


@pytest.mark.slow
def test_drift_and_gap_stay_bounded_where_the_papers_grow():
    radio = Radio(4, server_power_dbw=20, node_power_dbw=15)
    ours, papers = descend(Tracking(radio), 1000), descend(AirComp(radio), 200)
    np.testing.assert_allclose(ours[700:].mean(axis=0), ours[100:400].mean(axis=0), rtol=0.15)
    assert np.all(papers[199] > 2 * papers[49])
    assert np.all(ours[100:].max(axis=0) < papers[199] / 4)
