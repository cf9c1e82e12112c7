"""The paper's experiment, and tests of what it says about antennas, power and hardening."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from airfl_lightning.paper.claims.verdicts import Finding, judge

ANTENNAS, POWERS_DBW = (1, 4), (10, 20)
ERROR_FREE = "error-free"


def setting(antennas: int, power_dbw: int) -> str:
    """The name of one of the paper's curves."""
    return f"N={antennas}, {power_dbw} dBW"


def paper_study(data_options: Mapping[str, Any], seeds: int) -> dict[str, Any]:
    """The study behind the paper's two figures. All that it leaves out is the paper's default."""
    variants: dict[str, dict[str, Any]] = {
        setting(antennas, power): {"radio.num_antennas": antennas, "radio.server_power_dbw": power}
        for antennas in ANTENNAS
        for power in POWERS_DBW
    }
    variants[ERROR_FREE] = {"aggregator": "ErrorFree"}
    return {"base": dict(data_options), "variants": variants, "seeds": seeds}


def paper_findings(curves: pd.DataFrame, seeds: int) -> list[Finding]:
    """Test each claim on curves with the columns variant, seed, round, mse and accuracy."""

    def gain(measure: Callable[[pd.DataFrame], float], better: str, worse: str) -> np.ndarray:
        runs = dict(list(curves.sort_values("round").groupby(["variant", "seed"])))
        return np.array(
            [
                measure(runs[better, seed]) - measure(runs[worse, seed])
                if (better, seed) in runs and (worse, seed) in runs
                else np.nan
                for seed in range(seeds)
            ]
        )

    (few, many), (weak, strong) = ANTENNAS, POWERS_DBW
    by_antennas = {f"at {p} dBW": (setting(many, p), setting(few, p)) for p in POWERS_DBW}
    by_power = {f"at N={n}": (setting(n, strong), setting(n, weak)) for n in ANTENNAS}
    antennas, power = f"N={many} against N={few}", f"{strong} against {weak} dBW"
    lower_mse = "lower MSE", lambda run: -_median_mse_db(run), "dB"
    higher_accuracy = "higher accuracy", _final_accuracy_points, "points"
    smoother = "smoother MSE", lambda run: -_roughness_db(run), "dB"
    topics = (
        (f"Antennas help ({antennas})", by_antennas, (lower_mse, higher_accuracy)),
        (f"Server power helps ({power})", by_power, (lower_mse, higher_accuracy)),
        (f"The channel hardens ({antennas})", by_antennas, (smoother,)),
    )
    return [
        judge(topic, f"{claim} {where}", gain(measure, *pair), unit)
        for topic, pairs, measures in topics
        for claim, measure, unit in measures
        for where, pair in pairs.items()
    ]


def _mse_db(run: pd.DataFrame) -> pd.Series:
    mse = run["mse"].dropna()
    return 10 * np.log10(mse.where(mse > 0))


def _median_mse_db(run: pd.DataFrame) -> float:
    return float(_mse_db(run).median(skipna=False))


def _roughness_db(run: pd.DataFrame) -> float:
    """The deviation of the MSE about its slow trend, from its changes between rounds."""
    return float(np.sqrt(np.mean(np.diff(_mse_db(run)) ** 2) / 2))


def _final_accuracy_points(run: pd.DataFrame) -> float:
    return 100 * float(run["accuracy"].iloc[-1])
