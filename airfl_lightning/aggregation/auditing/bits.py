"""How many bits some numbers must have taken, and whether a digital transfer paid for them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from airfl_lightning.aggregation.quantiser import position_bits
from airfl_lightning.core.arrays import Real

#: What one number is worth that came as an analog signal or as side information.
NUMBER_BITS = 32
_RESOLUTION = 1e-9  # Of the largest entry. Sums of equal numbers differ by rounding.
_SLACK_BITS = 1.0


def least_bits(numbers: Any) -> float:
    """The bits that say which entry has which value, to a receiver who knows how often each occurs.

    That is never more than a quantiser with fixed levels takes, dense or sparse. Whole numbers
    that all differ count as a set of positions, in no order.

    >>> round(least_bits([0.5, 0.5, 0.5, -2.0]), 9), round(least_bits([7]), 9)
    (2.0, 3.0)
    """
    entries = np.ravel(numbers)
    if not entries.any():
        return 0.0
    largest = np.abs(entries).max()
    _, counts = np.unique(np.round(entries / largest / _RESOLUTION), return_counts=True)
    if entries.dtype.kind in "iu" and counts.max() == 1 and entries.min() >= 0:
        return position_bits(int(largest) + 1, len(entries))
    repeats = sum(math.lgamma(count + 1) for count in counts[counts > 1])
    return (math.lgamma(len(entries) + 1) - repeats) / math.log(2)


def shortfall(paid: float, needed: float) -> str | None:
    """The two counts in words, if `paid` is too few."""
    if needed <= paid + _SLACK_BITS:
        return None
    return f"{paid:,.0f} bits for what takes at least {needed:,.0f}"


@dataclass(frozen=True)
class Passed:
    """What one call of a link passed on, and what the medium carried for it meanwhile.

    Attributes:
        vector: What arrived at the server, or at the first node.
        bits: What each node's uploads were charged, or the server's broadcasts.
        besides: The worth in bits of the analog signals and side information.
    """

    round: int
    vector: Real
    bits: Real
    besides: float


def first_shortfall(calls: list[Passed], senders: slice, judged: list[bool]) -> str | None:
    """How a link's results first outgrew the bits that `senders` had paid so far.

    A link may send differences, so a result counts for no more than its change from the last.
    """
    paid = needed = 0.0
    last: Real = np.zeros(0)
    for call, counts in zip(calls, judged, strict=True):
        paid += call.bits[senders].sum() + call.besides
        readings = [call.vector, *([call.vector - last] if last.shape == call.vector.shape else [])]
        needed += counts * min(map(least_bits, readings))
        last = call.vector
        if words := shortfall(paid, needed):
            return f"by round {call.round} it has paid {words}"
    return None
