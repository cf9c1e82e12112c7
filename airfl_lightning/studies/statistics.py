"""Means over seeds, with 95 % intervals from Student's t, and tests of paired differences."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from airfl_lightning.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Of single precision. A t-test has no scale, and would find such differences significant.
_ROUNDING = 1e-6


class Interval(NamedTuple):
    """A mean and its 95 % interval. The limits are NaN if there are fewer than two values."""

    mean: float
    low: float
    high: float


def mean_interval(values: ArrayLike) -> Interval:
    """The mean of independent values, one for each seed. NaN stands for no value, and is skipped.

    >>> [round(x, 2) for x in mean_interval([1, 2, 3])]
    [2.0, -0.48, 4.48]
    """
    sample = np.asarray(values, dtype=np.float64).ravel()
    sample = sample[~np.isnan(sample)]
    count = len(sample)
    mean = float(sample.mean()) if count else math.nan
    if count < 2 or math.isinf(mean):
        return Interval(mean, math.nan, math.nan)
    half_width = float(stdtrit(count - 1, 0.975) * sample.std(ddof=1)) / math.sqrt(count)
    return Interval(mean, mean - half_width, mean + half_width)


def paired_difference(a: "pd.Series", b: "pd.Series") -> Interval:
    """The mean of `a - b` over the seeds that both have. Both are indexed by seed."""
    if not (a.index.is_unique and b.index.is_unique):
        raise InputError("A paired difference needs one value for each seed, but a seed repeats.")
    return mean_interval(differences_by_seed(a, b))


def differences_by_seed(a: "pd.Series", b: "pd.Series") -> "pd.Series":
    """`a - b` for the seeds that both have. All are zero if rounding explains them all."""
    differences = (a - b).dropna()
    is_tie = np.allclose(a[differences.index], b[differences.index], rtol=_ROUNDING, atol=0)
    return 0 * differences.abs() if is_tie else differences


def zero_mean_p_value(differences: ArrayLike) -> float:
    """The two-sided t-test of a mean of zero. NaN without two values, all finite."""
    sample = np.asarray(differences, dtype=np.float64)
    if len(sample) < 2 or not np.isfinite(sample).all():
        return math.nan
    if not (spread := sample.std(ddof=1)):
        return float(not sample.any())
    return float(2 * stdtr(len(sample) - 1, -abs(sample.mean()) * math.sqrt(len(sample)) / spread))


def holm(p_values: ArrayLike) -> list[float]:
    """Holm's step-down adjustment, which bounds the chance of any false finding. NaN is no test.

    >>> holm([0.01, 0.04, math.nan, 0.03])
    [0.03, 0.06, nan, 0.06]
    """
    adjusted = np.array(p_values, dtype=np.float64)
    order = np.argsort(adjusted)[: np.count_nonzero(~np.isnan(adjusted))]
    scaled = adjusted[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(1, np.maximum.accumulate(scaled))
    return [float(p) for p in adjusted]
