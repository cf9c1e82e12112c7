"""The study that trains on a `Quadratic`, and its comparison with the bounds."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from airfl_lightning.paper.theorem.bounds import corrected_bound, expected_drift, theorem1_bound
from airfl_lightning.paper.theorem.quadratic import Quadratic

IDEAL, NOISY, RESYNCED = "ideal downlink", "noisy downlink", "resynchronised"
RESYNC_EVERY, ROUNDS = 10, 150
SCENARIOS: dict[str, dict[str, Any]] = {
    IDEAL: {"aggregator": "IdealDownlink"},
    NOISY: {"aggregator": "AirComp"},
    RESYNCED: {"resync_every": RESYNC_EVERY},
}
COLUMNS = (
    *("scenario", "seed", "round", "gap", "expected_gap"),
    *("theorem1_bound", "corrected_bound", "drift", "expected_drift"),
)
_DATA = "airfl_lightning.paper.theorem.dataset"


def theorem_study(problem: Quadratic, seeds: int, rounds: int = ROUNDS) -> dict[str, Any]:
    """Ordinary runs on `problem` with the theorem's step, in each of the scenarios."""
    base = {
        "rounds": rounds,
        "data.dataset": f"{_DATA}.quadratic_data",
        "data.dataset_args": asdict(problem),
        "data.partition": f"{_DATA}.InOrder",
        "data.num_nodes": problem.num_nodes,
        "data.standardise": False,
        "model.lr": 1 / problem.rho,
        "model.network.zero_init": True,
        "trainer.precision": "64-true",
        # The exact prediction needs every node to expect the same downlink noise.
        "channel.area": [10, 10, 0, 0],
        # Noise grows with the gradients, so at the paper's powers this large step diverges.
        "radio.node_power_dbw": 15,
        "radio.server_power_dbw": 20,
    }
    return {"base": base, "variants": SCENARIOS, "seeds": seeds}


def compare(problem: Quadratic, curves: pd.DataFrame) -> pd.DataFrame:
    """Each run's measured loss gap and drift, beside what its own noise powers predict.

    Args:
        problem: What the runs trained on.
        curves: The runs' metrics, with the columns variant and seed.
    """
    tables = [
        _compare_run(problem, run.sort_values("round"), str(scenario), seed)
        for (scenario, seed), run in curves.groupby(["variant", "seed"], sort=False)
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _compare_run(problem: Quadratic, run: pd.DataFrame, scenario: str, seed: Any) -> pd.DataFrame:
    # A node keeps the real part of the complex error, which has half its power.
    uplink, downlink = (
        run[column].to_numpy(float)[1:] * problem.size / 2
        for column in ("mse_uplink", "mse_downlink")
    )
    every = SCENARIOS[scenario].get("resync_every")
    start, mu, rho, nodes = problem.initial_gap, problem.mu, problem.rho, problem.num_nodes
    corrected = corrected_bound(
        start,
        uplink,
        downlink,
        mu=mu,
        rho=rho,
        heterogeneity=problem.heterogeneity,
        num_nodes=nodes,
        resync_every=every,
    )
    return pd.DataFrame(
        {
            "scenario": scenario,
            "seed": seed,
            "round": run["round"],
            "gap": run["loss"] - problem.optimal_loss,
            "expected_gap": problem.expected_gap(uplink, downlink, every),
            "theorem1_bound": theorem1_bound(start, uplink + downlink, mu=mu, rho=rho),
            "corrected_bound": corrected,
            "drift": run["drift"] * problem.size,
            "expected_drift": expected_drift(
                downlink, rho=rho, num_nodes=nodes, resync_every=every
            ),
        }
    )
