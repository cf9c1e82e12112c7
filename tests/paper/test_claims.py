"""Verdicts, on made-up results whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from airfl_lightning.paper.claims.paper import paper_findings, setting
from airfl_lightning.paper.claims.theorem import theorem_findings
from airfl_lightning.paper.claims.verdicts import findings_text, judge
from airfl_lightning.paper.theorem.check import COLUMNS, NOISY, SCENARIOS


def made_up_curves(seeds=5, antenna_gain=0.3, jitter_db=(6, 1)):
    """Antennas give 20 dB and power 8 dB. Seeds differ by more than any effect on accuracy."""
    rng, tables = np.random.default_rng(0), []
    for seed in range(seeds):
        for many in (0, 1):
            for strong in (0, 1):
                level_db = seed - 20 * many - 8 * strong + rng.normal(0, 0.1)
                mse = 10 ** ((level_db + jitter_db[many] * (-1) ** np.arange(20)) / 10)
                accuracy = seed + antenna_gain * many + 0.1 * strong + rng.normal(0, 0.003)
                run = {"variant": setting(1 + 3 * many, 10 + 10 * strong), "seed": seed}
                run |= {"round": range(21), "mse": [np.nan, *mse]}
                tables.append(pd.DataFrame(run | {"accuracy": np.linspace(0, accuracy, 21)}))
    return pd.concat(tables).sample(frac=1, random_state=0)


def made_up_comparison(seeds=4):
    rng = np.random.default_rng(0)
    rows = [
        (scenario, seed, round, rng.normal(10, 0.05), 10, 20, 30, rng.normal(3, 0.01), 3)
        for scenario in SCENARIOS
        for seed in range(seeds)
        for round in range(6)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def not_passed(findings):
    return [(f.claim, f.verdict) for f in findings if f.verdict != "passed"]


def test_the_interval_is_scipys():
    values = [0.3, 1.2, 0.8, 2.0]
    finding = judge("topic", "claim", values, "dB")
    wanted = stats.ttest_1samp(values, 0).confidence_interval()
    assert (finding.low, finding.high) == pytest.approx(tuple(wanted))


@pytest.mark.parametrize(
    ("differences", "within", "verdict"),
    [
        ([1, 1.1, 0.9], None, "passed"),
        ([-1, -1.1, -0.9], None, "failed"),
        ([0, 0, 0], None, "failed"),
        ([1, 5, -1], None, "undecided"),
        ([1, 1], None, "undecided"),
        ([1], None, "undecided"),
        ([], None, "undecided"),
        ([1, 1, 1, np.nan], None, "undecided"),
        ([1, 1, 1, np.inf], None, "undecided"),
        ([-1, 0, 1], 5, "passed"),
        ([-9, 0, 9], 5, "undecided"),
        ([8, 8.1, 8.2], 5, "failed"),
        ([-8, -8.1, -8.2], 5, "failed"),
    ],
)
def test_a_verdict_needs_the_whole_interval(differences, within, verdict):
    assert judge("topic", "claim", differences, "dB", within).verdict == verdict


def test_true_claims_pass_with_their_paired_effects():
    findings = paper_findings(made_up_curves(), 5)
    assert not not_passed(findings)
    # Swinging by +-a changes by 2a a round, which is a deviation of a sqrt(2).
    wanted = [20, 20, 30, 30, 8, 8, 10, 10, 5 * np.sqrt(2), 5 * np.sqrt(2)]
    assert [finding.effect for finding in findings] == pytest.approx(wanted, abs=0.5)


def test_a_false_claim_prints_as_failed():
    text = findings_text(paper_findings(made_up_curves(antenna_gain=-0.2, jitter_db=(1, 6)), 5))
    failed = [line.split()[1:5] for line in text.splitlines() if line.startswith("  failed")]
    assert [" ".join(words) for words in failed] == [
        "higher accuracy at 10",
        "higher accuracy at 20",
        "smoother MSE at 10",
        "smoother MSE at 20",
    ]
    assert text.count("passed") == 6


def test_two_seeds_decide_nothing():
    findings = paper_findings(made_up_curves(2), 2) + theorem_findings(made_up_comparison(2), 2)
    assert {finding.verdict for finding in findings} == {"undecided"}


def test_a_missing_trial_leaves_its_claims_undecided():
    curves = made_up_curves()
    curves = curves[(curves["variant"] != setting(1, 10)) | (curves["seed"] != 3)]
    open_claims = not_passed(paper_findings(curves, 5))
    assert len(open_claims) == 5
    assert all(v == "undecided" and c.endswith(("10 dBW", "N=1")) for c, v in open_claims)


def test_no_results_pass_nothing():
    findings = paper_findings(made_up_curves()[:0], 4)
    findings += theorem_findings(made_up_comparison()[:0], 4)
    assert findings_text(findings).count("no result") == len(findings) == 20
    assert {finding.verdict for finding in findings} == {"undecided"}


@pytest.mark.parametrize("bound", ["theorem1_bound", "corrected_bound"])
def test_a_bound_broken_in_one_round_fails(bound):
    comparison = made_up_comparison()
    assert not not_passed(theorem_findings(comparison, 4))
    comparison.loc[(comparison["scenario"] == NOISY) & (comparison["round"] == 3), bound] = 9
    assert not_passed(theorem_findings(comparison, 4)) == [(NOISY, "failed")]


@pytest.mark.parametrize("column", ["gap", "drift"])
def test_a_wrong_prediction_fails(column):
    comparison = made_up_comparison()
    comparison.loc[comparison["scenario"] == NOISY, column] *= 0.9
    assert not_passed(theorem_findings(comparison, 4)) == [(NOISY, "failed")]
