from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize

from airfl_lightning.wireless import (
    DESIGNS,
    DesignProblem,
    DeviceSelection,
    FadeAware,
    PowerControl,
    Radio,
    Rician,
    TruncatedInversion,
    UniformForcing,
    UplinkOnly,
)
from airfl_lightning.wireless.link import draw_conditions


def make_problem(nodes=6, antennas=2, seed=0, equal=False, **radio):
    """Independent symbols; unless `equal`, the nodes differ in everything."""
    rng = np.random.default_rng(seed)
    if not equal:
        radio = {
            "node_power_dbw": list(rng.uniform(-5, 5, nodes)),
            "node_noise_dbw": list(rng.uniform(-55, -45, nodes)),
        } | radio
    link, oracle = draw_conditions(Radio(antennas, **radio), Rician(), nodes, seed, 1)
    sizes = np.ones(nodes) if equal else rng.uniform(1, 3, nodes)

    def received_power(beam, transmit):
        arriving = oracle.channels.uplink @ beam.conj() * transmit
        return np.sum(abs(arriving) ** 2) + link.budget.server_noise

    return DesignProblem(
        link.uplink_estimate,
        link.downlink_estimate,
        link.uplink_path_gain,
        link.budget,
        sizes / sizes.sum(),
        rng.normal(size=nodes),
        rng.uniform(0.1, 0.5, nodes),
        link.available,
        "sca",
        received_power,
        rng,
    )


def arrived_weights(problem, design):
    """[k, j]: the weight that node j's gradient has in node k's estimate."""
    paths = problem.downlink.conj() @ design.forward @ problem.uplink.T
    return design.receive[:, None] * paths * design.transmit / problem.deviations


def test_fade_aware_follows_its_definition():
    problem = make_problem(7, 1)
    design = FadeAware(quantile=0.5, variance_floor=0).design(problem)
    full_power = np.isclose(abs(design.transmit) ** 2, problem.budget.node_power)
    assert full_power.sum() == 4  # The median node and the three weaker ones.

    arrived = arrived_weights(problem, design)
    scales = arrived.sum(axis=1).real
    assert scales.mean() == pytest.approx(1)
    np.testing.assert_allclose(arrived, np.outer(scales, arrived[0].real / scales[0]), atol=1e-12)
    np.testing.assert_allclose(design.offsets, arrived.real @ problem.means)
    relative = arrived[0].real / problem.weights
    np.testing.assert_allclose(relative[~full_power], relative.max())
    unscaled = problem.budget.node_noise * abs(design.receive / scales) ** 2
    products = scales * (uplink_noise(problem, design) + unscaled)
    np.testing.assert_allclose(products, products[0])


def uplink_noise(problem, design):
    return problem.budget.server_noise * np.sum(abs(design.server_combiner) ** 2)


@pytest.mark.parametrize("kind", DESIGNS.values())
@pytest.mark.parametrize(("nodes", "antennas"), [(1, 1), (1, 3), (2, 4), (7, 1), (7, 3)])
@pytest.mark.parametrize("dropout", [0, 0.5])
def test_every_design_keeps_the_power_limits(kind, nodes, antennas, dropout):
    for seed in range(3):
        problem = make_problem(nodes, antennas, seed, dropout=dropout)
        design = kind().design(problem)
        limits = kind().peak_to_average * problem.budget.node_power * problem.available
        assert np.all(abs(design.transmit) ** 2 <= limits * (1 + 1e-12))
        signal = np.sum(abs(design.forward @ problem.uplink.T * design.transmit) ** 2)
        noise = problem.budget.server_noise * np.sum(abs(design.forward) ** 2)
        assert signal + noise == pytest.approx(10 if design.transmit.any() else 0)
        assert np.isfinite(design.receive).all()


@pytest.mark.parametrize("design", [UniformForcing(), UplinkOnly(), UplinkOnly("equal")])
def test_uniform_forcing_holds_for_all_pairs(design):
    problem = make_problem(7, 3)
    result = design.design(problem)
    np.testing.assert_allclose(arrived_weights(problem, result), np.tile(problem.weights, (7, 1)))
    np.testing.assert_allclose(result.offsets, problem.weights @ problem.means)
    assert np.max(abs(result.transmit) ** 2 / problem.budget.node_power) == pytest.approx(1)
    assert np.linalg.matrix_rank(result.forward) == 1


def test_joint_design_minimises_the_worst_mse_over_a_grid_of_both_beams():
    problem = make_problem(5, 2)
    budget, design = problem.budget, UniformForcing().design(problem)
    worst = uplink_noise(problem, design) + np.max(budget.node_noise * abs(design.receive) ** 2)

    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 400), np.linspace(0, 2 * np.pi, 800))
    beams = np.stack([np.cos(tilt).ravel(), (np.sin(tilt) * np.exp(1j * phase)).ravel()], 1)
    amplitudes = problem.weights * problem.deviations
    phi = (
        (budget.node_power * abs(beams.conj() @ problem.uplink.T) ** 2 / amplitudes**2).min(1).max()
    )
    gain = (abs(beams @ problem.downlink.conj().T) ** 2 / budget.node_noise).min(1).max()
    beta = budget.server_power / (phi * np.sum(amplitudes**2) + budget.server_noise)
    searched = budget.server_noise / phi + 1 / (beta * phi * gain)
    assert 0.98 * searched < worst <= searched


def test_uplink_only_beam_ignores_the_downlink():
    problem = make_problem(6, 4)
    other = replace(make_problem(6, 4), downlink=problem.downlink[::-1])
    first, second = UplinkOnly().design(problem), UplinkOnly().design(other)
    np.testing.assert_allclose(first.forward, second.forward)


def test_truncation_silences_faded_nodes_and_reweights_the_rest():
    problem = make_problem(12, 1)
    senders = abs(problem.uplink[:, 0]) ** 2 >= 0.6 * problem.uplink_path_gain
    assert 1 < senders.sum() < 12
    design = TruncatedInversion(0.6).design(problem)
    wanted = problem.weights * senders / problem.weights[senders].sum()
    np.testing.assert_allclose(arrived_weights(problem, design)[0], wanted, atol=1e-12)
    np.testing.assert_allclose(design.offsets, wanted @ problem.means)


@pytest.mark.parametrize("noise_dbw", [-90, -75, -50])
@pytest.mark.parametrize("seed", range(3))
def test_power_control_matches_a_numerical_search(noise_dbw, seed):
    problem = make_problem(5, 1, seed, server_noise_dbw=noise_dbw)
    design = PowerControl().design(problem)
    misalignment = (arrived_weights(problem, design)[0] - problem.weights) * problem.deviations
    achieved = np.sum(abs(misalignment) ** 2) + uplink_noise(problem, design)

    reach = np.sqrt(problem.budget.node_power) * abs(problem.uplink[:, 0])
    wanted = problem.weights * problem.deviations

    def error(fractions):  # With the receiver's best scale for these powers.
        arriving = fractions * reach
        power = arriving @ arriving + problem.budget.server_noise
        return np.log(wanted @ wanted - (arriving @ wanted) ** 2 / power)

    searched = minimize(error, np.full(5, 0.5), bounds=[(0, 1)] * 5, tol=1e-13)
    assert achieved == pytest.approx(np.exp(searched.fun), rel=1e-4)


def largest_set(problem, target):
    nodes = len(problem.weights)
    for size in range(nodes, 0, -1):
        for chosen in combinations(range(nodes), size):
            subset = replace(problem, available=np.isin(np.arange(nodes), chosen))
            if uplink_noise(subset, UniformForcing().design(subset)) <= target:
                return size
    return 0


@pytest.mark.parametrize(("antennas", "allowed_shortfall"), [(1, 0), (2, 1)])
def test_device_selection_against_brute_force(antennas, allowed_shortfall):
    sizes = []
    for seed in range(8):
        problem = make_problem(6, antennas, seed, equal=True)
        target = 0.6 * uplink_noise(problem, UniformForcing().design(problem))
        design = DeviceSelection(target).design(problem)
        assert uplink_noise(problem, design) <= target
        best, found = largest_set(problem, target), np.count_nonzero(design.transmit)
        sizes.append((best, found))
    assert sum(best != found for best, found in sizes) <= allowed_shortfall
    assert any(0 < found < 6 for _, found in sizes)
