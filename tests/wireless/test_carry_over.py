import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import AirComp, IdealDownlink
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import CarryOver, Radio, UniformForcing
from airfl_lightning.wireless.designs.carry_over import receive_scale

SIZES = np.array([1.0, 2, 3, 4, 5])
SHARES = SIZES / SIZES.sum()


def gradients(size=64):
    """Unequal spreads, and means far from zero."""
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(5, size, dtype=torch.float64, generator=generator)
    return values * torch.arange(1.0, 6)[:, None] + torch.arange(2.0, 7)[:, None]


def weights_and_logs(design, radio, rounds):
    """Each node's weight in each round, read off the signals: g and -g meet the same noise."""
    local, weights, logs = gradients(), [], []
    plus, minus = (IdealDownlink(radio, design=design) for _ in range(2))
    for round in range(1, rounds + 1):
        result = plus(local, round, SIZES)
        signal = (result.estimates[0] - minus(-local, round, SIZES).estimates[0]) / 2
        weights.append(np.linalg.lstsq(local.T.numpy(), signal.numpy(), rcond=None)[0] / SHARES)
        logs.append(result.per_node)
    return np.array(weights), {name: np.array([log[name] for log in logs]) for name in logs[0]}


@pytest.mark.parametrize("seed", range(12))
def test_the_scale_is_the_best_of_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    targets, costs = rng.uniform(1, 4, (2, 1 + seed))
    reach, noise = rng.rayleigh(size=1 + seed), 10 ** rng.uniform(-2, 2)
    reach[1:2] = 0

    def objective(scale):
        return np.maximum(targets - np.outer(scale, reach), 0) ** 2 @ costs + noise * scale**2

    grid = np.geomspace(1e-4, 1e3, 100_000)
    best = grid[np.argmin(objective(grid))]
    assert receive_scale(targets, reach, costs, noise) == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("pack", [False, True])
def test_the_design_minimises_its_cost_with_the_noise_that_really_arrives(pack):
    local, radio = gradients(40_000), Radio(1)
    scheme = IdealDownlink(radio, design=CarryOver(shortfall_cost=20), pack=pack)
    result = scheme(local, 1, SIZES)
    debt = result.per_node["debt"]
    noise = float((result.estimates[0] - torch.tensor(SHARES * (1 - debt)) @ local).square().mean())
    # At the minimum, scaling the receiver up adds as much noise as it saves in shortfall.
    amplitudes = SHARES * local.std(dim=1).numpy()
    assert noise == pytest.approx(20 * np.sum(amplitudes**2 * debt * (1 - debt)), rel=0.03)


@pytest.mark.parametrize("antennas", [1, 2])
def test_weights_sum_to_the_rounds_less_the_debt(antennas):
    weights, logs = weights_and_logs(CarryOver(max_debt=1e9), Radio(antennas, dropout=0.3), 12)
    assert logs["debt"].max() > 2
    wanted = np.arange(1, 13)[:, None] - logs["debt"]
    np.testing.assert_allclose(weights.cumsum(axis=0), wanted, atol=1e-7)


def test_an_unreachable_node_loses_its_weight_and_costs_the_others_little():
    radio = Radio(1, node_power_dbw=[-120, 20, 20, 20, 20])
    weights, logs = weights_and_logs(CarryOver(max_debt=3), radio, 10)
    np.testing.assert_allclose(logs["debt"][:, 0], [1, 2, 3, 3, 3, 3, 3, 3, 3, 3], atol=1e-3)
    lost = logs["debt"][-1] + logs["debt_forgiven"].sum(axis=0)
    np.testing.assert_allclose(weights.sum(axis=0), 10 - lost, atol=1e-7)
    assert not logs["debt_forgiven"][:, 1:].any()
    assert np.median(logs["gradient_mse"]) < 5


@pytest.mark.parametrize(("design", "noise"), [(CarryOver(1e12), -50), (CarryOver(), -np.inf)])
def test_it_is_uniform_forcing_where_noise_does_not_count(design, noise):
    radio = Radio(2, server_noise_dbw=noise)
    ours, papers = (AirComp(radio, design=d)(gradients(), 1) for d in (design, UniformForcing()))
    np.testing.assert_allclose(ours.estimates, papers.estimates, atol=1e-6)


def test_constant_gradients_arrive_whole():
    result = AirComp(design=CarryOver())(torch.arange(5.0)[:, None].repeat(1, 7), 1, SIZES)
    np.testing.assert_allclose(result.estimates, SHARES @ np.arange(5), rtol=1e-6)
    assert result.metrics["debt"] == 0


@pytest.mark.parametrize("option", [{"shortfall_cost": 0}, {"max_debt": -1}, {"max_debt": np.inf}])
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        CarryOver(**option)
