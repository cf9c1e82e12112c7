from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard

from airfl_lightning.aggregation import AirComp
from airfl_lightning.core.errors import SimulationError
from airfl_lightning.studies.draws import FIGURES, draw_errors
from airfl_lightning.wireless import DESIGNS, Radio, Rician, UniformForcing

NODES, SEED = 6, 3


class Weighted(UniformForcing):
    """Asks for the beams of a problem other than the one that was drawn."""

    def design(self, problem):
        other = replace(problem, downlink=problem.downlink * np.arange(1, NODES + 1)[:, None])
        return problem.forward(problem.uniform_forcing(problem.available), other.downlink_beam())


def errors(count, radio, design):
    parts = {"radio": radio, "channel": Rician(), "design": design, "solver": "sca"}
    return np.array([figures for figures, _ in draw_errors(NODES, SEED, count, **parts)])


@pytest.mark.parametrize("design", [*DESIGNS.values(), Weighted])
@pytest.mark.parametrize(
    "radio",
    [
        Radio(num_antennas=2, node_power_dbw=[20, 25, 30, 20, 25, 30]),
        Radio(num_antennas=3, node_power_dbw=20, csi_error=0.1, dropout=0.7),
    ],
)
@pytest.mark.slow
def test_draws_match_the_aggregator_on_uncorrelated_gradients(design, radio):
    # These rows have mean 0, variance 1 and no correlation, exactly.
    gradients = torch.tensor(hadamard(16)[1 : NODES + 1], dtype=torch.float64)
    aircomp = AirComp(radio, design=design(), seed=SEED)
    metrics = [aircomp(gradients, round).metrics for round in range(1, 13)]
    expected = [[row[name] for name in FIGURES] for row in metrics]
    np.testing.assert_allclose(errors(12, radio, design()), expected, rtol=1e-5, atol=1e-10)


def test_one_antenna_matches_the_closed_form():
    found = errors(20, Radio(num_antennas=1), UniformForcing())
    for round, row in enumerate(found, start=1):
        channels = Rician().draw(NODES, 1, SEED, round)
        noise, level = 1e-5, np.min(np.abs(channels.uplink) ** 2)
        downlink = (NODES + noise / level) * noise / (10 * np.abs(channels.downlink) ** 2)
        mse = (noise / level + downlink) / NODES**2
        assert row[:2] == pytest.approx([mse.mean(), mse.max()])


def test_a_design_beyond_the_power_limit_is_refused():
    class Loud(UniformForcing):
        def design(self, problem):
            design = super().design(problem)
            return replace(design, transmit=2 * design.transmit)

    with pytest.raises(SimulationError, match="In draw 1, `design` Loud has node 0 send 4 W"):
        errors(2, Radio(), Loud())
