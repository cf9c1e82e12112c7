"""A claim, its paired interval, and the verdict that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.studies.statistics import mean_interval

#: Two seeds can agree by chance, as accuracies are fractions, and give an interval of no width.
MIN_SEEDS = 3
Verdict = Literal["passed", "failed", "undecided"]


@dataclass(frozen=True)
class Finding:
    """The test of one claim.

    Attributes:
        topic: What a group of findings is about.
        claim: What is claimed.
        effect: The mean over seeds of a difference that the claim needs to be positive, or small.
        low: The lower end of its 95% interval.
        high: The upper end.
        unit: The unit of the three.
        seeds: How many seeds gave a difference.
        verdict: passed or failed if the whole interval agrees or disagrees with the claim.
    """

    topic: str
    claim: str
    effect: float
    low: float
    high: float
    unit: str
    seeds: int
    verdict: Verdict


def judge(
    topic: str, claim: str, differences: ArrayLike, unit: str, within: float | None = None
) -> Finding:
    """Test that the mean of one difference a seed is positive, or `within` a margin of zero.

    A seed whose difference is not a finite number leaves the claim undecided: dropping it would
    keep only the runs that went well.
    """
    values = np.asarray(differences, dtype=np.float64)
    usable = values[np.isfinite(values)]
    effect, low, high = mean_interval(usable)
    floor, ceiling = (0, math.inf) if within is None else (-within, within)
    verdict: Verdict = "undecided"
    if len(usable) == len(values) >= MIN_SEEDS:
        if floor < low and high < ceiling:
            verdict = "passed"
        elif high <= floor or low >= ceiling:
            verdict = "failed"
    return Finding(topic, claim, effect, low, high, unit, len(usable), verdict)


def findings_text(findings: Sequence[Finding]) -> str:
    """The findings under their topics, for a terminal."""
    width = max(len(finding.claim) for finding in findings)
    lines, topic = [], None
    for finding in findings:
        if finding.topic != topic:
            topic = finding.topic
            lines.append(topic)
        measured = "no result" if math.isnan(finding.effect) else _with_interval(finding)
        lines.append(f"  {finding.verdict:<9}  {finding.claim:<{width}}  {measured}")
    return "\n".join(lines)


def _with_interval(finding: Finding) -> str:
    ends = "" if math.isnan(finding.low) else f" [{finding.low:+.2f}, {finding.high:+.2f}]"
    return f"{finding.effect:+.2f} {finding.unit}{ends}"
