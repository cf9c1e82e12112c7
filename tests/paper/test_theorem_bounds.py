"""The bounds and the exact prediction, against closed forms and plain NumPy simulations."""

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.paper.theorem import corrected_bound, expected_drift, theorem1_bound
from airfl_lightning.paper.theorem.quadratic import Quadratic

SMALL = Quadratic(num_nodes=3, samples=4, features=3, outputs=2, mu=0.3, rho=1.5, spread=1.0)
REPEATS = 4000


def simulate(gradient, loss, start, nodes, rho, uplink, downlink, resync_every):
    """Mean loss and drift of many noisy descents. Models are `[repeat, node, *start.shape]`."""
    rng = np.random.default_rng(0)
    models = np.broadcast_to(start, (REPEATS, nodes, *start.shape)).copy()
    server = models[:, :1].copy()
    losses, drifts = [loss(models).mean()], [0.0]
    for round, (shared, own) in enumerate(zip(uplink, downlink, strict=True), start=1):
        estimate = gradient(models).mean(axis=1, keepdims=True)
        estimate += rng.normal(0, np.sqrt(shared / start.size), server.shape)
        server -= estimate / rho
        models -= (estimate + rng.normal(0, np.sqrt(own / start.size), models.shape)) / rho
        if resync_every and round % resync_every == 0:
            models[:] = server
        losses.append(loss(models).mean())
        drifts.append(models.var(axis=1).mean() * start.size)
    return np.array(losses), np.array(drifts)


def simulate_quadratic(problem, uplink, downlink, resync_every):
    x, y = problem.inputs, problem.targets
    all_x, all_y = x.reshape(-1, problem.features), y.reshape(-1, problem.outputs)
    losses, drifts = simulate(
        lambda w: x.swapaxes(1, 2) @ (x @ w - y) / problem.samples,
        lambda w: np.square(all_x @ w - all_y).sum(axis=-1).mean(axis=-1) / 2,
        np.zeros((problem.features, problem.outputs)),
        *(problem.num_nodes, problem.rho, uplink, downlink, resync_every),
    )
    return losses - problem.optimal_loss, drifts


def test_theorem1_is_the_papers_sum():
    powers = np.random.default_rng(1).random(9)
    rate = 1 - 0.4 / 3
    wanted = [
        7 * rate**last + sum(rate ** (last - r) * powers[r - 1] / 6 for r in range(1, last + 1))
        for last in range(10)
    ]
    np.testing.assert_allclose(theorem1_bound(7, powers, mu=0.4, rho=3), wanted)


def test_the_corrected_bound_is_theorem1_plus_the_drift_term():
    uplink, downlink = np.random.default_rng(2).random((2, 9))
    drift = np.concatenate([[0], np.cumsum(downlink)]) * (1 - 1 / 5) / 3**2
    rate = 1 - 0.4 / 3
    term = [
        3 / 2 * drift[last]
        + sum(rate ** (last - r) * 1.7**2 * drift[r - 1] / 6 for r in range(1, last + 1))
        for last in range(10)
    ]
    bound = corrected_bound(7, uplink, downlink, mu=0.4, rho=3, heterogeneity=1.7, num_nodes=5)
    np.testing.assert_allclose(bound - theorem1_bound(7, uplink + downlink, mu=0.4, rho=3), term)


def test_without_downlink_noise_nothing_is_added():
    uplink = np.linspace(1, 2, 8)
    bound = corrected_bound(
        3, uplink, np.zeros(8), mu=1, rho=4, heterogeneity=9, num_nodes=5, resync_every=3
    )
    np.testing.assert_allclose(bound, theorem1_bound(3, uplink, mu=1, rho=4))


def test_the_problem_has_the_constants_that_it_states():
    problem = Quadratic()
    x, y = problem.inputs.reshape(-1, 20), problem.targets.reshape(-1, 10)
    spectrum = np.linalg.svd(x, compute_uv=False) ** 2 / len(x)
    np.testing.assert_allclose(spectrum[[-1, 0]], [problem.mu, problem.rho])
    np.testing.assert_allclose(problem.optimum, np.linalg.lstsq(x, y, rcond=None)[0], atol=1e-10)
    distances = [np.linalg.norm(n.T @ n / 100 - x.T @ x / 2000, 2) for n in problem.inputs]
    assert problem.heterogeneity == pytest.approx(max(distances))
    assert problem.heterogeneity > problem.rho / 2


@pytest.mark.parametrize("resync_every", [None, 1, 7])
@pytest.mark.slow
def test_the_exact_predictions_match_a_plain_simulation(resync_every):
    uplink, downlink = np.linspace(0.1, 0.3, 30), np.linspace(2, 0.5, 30)
    gap, drift = simulate_quadratic(SMALL, uplink, downlink, resync_every)
    np.testing.assert_allclose(gap, SMALL.expected_gap(uplink, downlink, resync_every), rtol=0.05)
    predicted = expected_drift(downlink, rho=SMALL.rho, num_nodes=3, resync_every=resync_every)
    np.testing.assert_allclose(drift, predicted, rtol=0.03, atol=1e-20)


def test_the_corrected_bound_is_above_the_exact_gap_of_many_quadratics():
    rng, theorem1_broken = np.random.default_rng(3), 0
    for _ in range(150):
        features, rho = int(rng.integers(2, 5)), 10 ** rng.uniform(-1, 1)
        problem = Quadratic(
            *(int(rng.integers(1, 6)), features + int(rng.choice([0, 3, 200])), features, 2),
            mu=rho * rng.choice([0.02, 0.5, 1.0]),
            rho=rho,
        )
        uplink, downlink = rng.random((2, 40)) * 10 ** rng.uniform(-2, 3, (2, 1))
        every = [None, 1, 5, 20][rng.integers(4)]
        exact = problem.expected_gap(uplink, downlink, every)
        constants = {"mu": problem.mu, "rho": rho}
        bound = corrected_bound(
            *(problem.initial_gap, uplink, downlink),
            heterogeneity=problem.heterogeneity,
            num_nodes=problem.num_nodes,
            resync_every=every,
            **constants,
        )
        assert np.all(exact <= bound * (1 + 1e-9))
        paper = theorem1_bound(problem.initial_gap, uplink + downlink, **constants)
        theorem1_broken += np.any(exact > 1.01 * paper)
    assert theorem1_broken > 20


@pytest.mark.parametrize("resync_every", [None, 25])
@pytest.mark.slow
def test_the_corrected_bound_holds_beyond_quadratics(resync_every):
    # F_k = 0.4 |w|^2 + 0.2 sum log cosh(w - c_k) has curvature from 0.8 to 1, and its mean is even.
    centres = np.array([[1.0, -2.0], [-1.0, 2.0], [0.5, 0.0], [-0.5, 0.0]])

    def loss(w):
        bends = np.log(np.cosh(w[..., None, :] - centres)).sum(axis=-1).mean(axis=-1)
        return 0.4 * np.square(w).sum(axis=-1) + 0.2 * bends

    uplink, downlink = np.full(50, 0.01), np.full(50, 0.2)
    losses, _ = simulate(
        lambda w: 0.8 * w + 0.2 * np.tanh(w - centres),
        *(loss, np.ones(2), 4, 1.0, uplink, downlink, resync_every),
    )
    gap = losses - loss(np.zeros(2))
    bound = corrected_bound(
        *(gap[0], uplink, downlink),
        mu=0.8,
        rho=1,
        heterogeneity=0.1,
        num_nodes=4,
        resync_every=resync_every,
    )
    assert np.all(gap <= bound)
    assert gap[-2] > 0.7 * bound[-2]
    assert gap[-2] > 5 * theorem1_bound(gap[0], uplink + downlink, mu=0.8, rho=1)[-2]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"mu": 3}, "mu"),
        ({"rho": 0}, "rho"),
        ({"initial_gap": -1}, "initial_gap"),
        ({"uplink_power": [np.nan, 1]}, "uplink_power"),
        ({"downlink_power": [1]}, "downlink_power has 1"),
        ({"heterogeneity": -1}, "heterogeneity"),
        ({"resync_every": 0}, "resync_every"),
        ({"num_nodes": 0}, "num_nodes"),
    ],
)
def test_bad_arguments_are_named(change, named):
    sound = {"initial_gap": 1, "uplink_power": [1, 1], "downlink_power": [1, 1], "mu": 1, "rho": 2}
    with pytest.raises(InputError, match=named):
        corrected_bound(**sound | {"heterogeneity": 1, "num_nodes": 2} | change)
