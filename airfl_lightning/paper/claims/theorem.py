"""Tests of Theorem 1, of the corrected bound and of the exact predictions."""

import numpy as np
import pandas as pd

from airfl_lightning.paper.claims.verdicts import Finding, judge
from airfl_lightning.paper.theorem.check import IDEAL, SCENARIOS

#: How near, in per cent, a measurement must be to an exact prediction.
TOLERANCE = 5.0


def theorem_findings(comparison: pd.DataFrame, seeds: int) -> list[Finding]:
    """Test the table of `theorem.check.compare`."""

    def by_seed(scenario: str, column: str) -> np.ndarray:
        """`[rounds, seeds]` from round 1: at round 0 every bound is the gap itself."""
        rows = comparison[(comparison["scenario"] == scenario) & (comparison["round"] > 0)]
        table = rows.pivot(index="round", columns="seed", values=column)
        table = table.reindex(columns=range(seeds))
        return table.to_numpy(float) if len(table) else np.full((1, seeds), np.nan)

    def holds(topic: str, scenario: str, column: str) -> Finding:
        bound = by_seed(scenario, column)
        margins = 100 * (bound - by_seed(scenario, "gap")) / bound.mean(axis=1, keepdims=True)
        return _in_every_round(topic, scenario, margins)

    def matches(topic: str, scenario: str, column: str) -> Finding:
        expected = by_seed(scenario, f"expected_{column}")
        errors, scale = by_seed(scenario, column) - expected, expected.mean(axis=1)
        counted = scale != 0  # There is no drift to predict just after a resynchronisation.
        relative = 100 * (errors[counted] / scale[counted, None]).mean(axis=0)
        return judge(topic, scenario, relative, "%", within=TOLERANCE)

    paper, ours = "Theorem 1 holds in every round", "With the drift term it holds in every round"
    as_predicted = f"is as predicted, within {TOLERANCE:g}%"
    drifting = [scenario for scenario in SCENARIOS if scenario != IDEAL]
    return [
        *(holds(f"{paper} (least margin)", s, "theorem1_bound") for s in SCENARIOS),
        *(holds(f"{ours} (least margin)", s, "corrected_bound") for s in drifting),
        *(matches(f"The drift {as_predicted}", s, "drift") for s in drifting),
        *(matches(f"The loss gap {as_predicted}", s, "gap") for s in SCENARIOS),
    ]


def _in_every_round(topic: str, claim: str, margins: np.ndarray) -> Finding:
    """The finding of the round that speaks most against the claim."""
    rounds = [judge(topic, claim, margin, "%") for margin in margins]
    failed = [finding for finding in rounds if finding.verdict == "failed"]
    undecided = [finding for finding in rounds if finding.verdict == "undecided"]
    return min(failed or undecided or rounds, key=lambda finding: finding.effect)
