import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.statistics import mean_interval, paired_difference


@pytest.mark.parametrize("count", [2, 5, 40])
def test_interval_matches_scipy(count):
    values = np.random.default_rng(count).normal(size=count)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert mean_interval(values) == pytest.approx((values.mean(), *expected))


def test_too_few_values_give_no_interval():
    assert mean_interval([0.5, math.nan]) == pytest.approx((0.5, math.nan, math.nan), nan_ok=True)
    assert all(map(math.isnan, mean_interval([])))


def test_differences_pair_by_seed_not_by_position():
    a, b = pd.Series({0: 1.0, 1: 5.0, 2: 9.5, 7: 100}), pd.Series({2: 9.0, 0: 0.0, 1: 3.0})
    expected = stats.ttest_rel([1, 5, 9.5], [0, 3, 9]).confidence_interval(0.95)
    assert paired_difference(a, b) == pytest.approx((3.5 / 3, *expected))
    with pytest.raises(InputError, match="repeats"):
        paired_difference(pd.concat([a, a]), b)
