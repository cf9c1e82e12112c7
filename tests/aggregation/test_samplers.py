"""The samplers against closed forms."""

import numpy as np
import pytest

from airfl_lightning.aggregation import SAMPLERS, Population, Sampler
from airfl_lightning.aggregation.samplers import draw_cohort
from airfl_lightning.core.errors import InputError

SHARES = np.array([1, 1, 2, 2, 3, 3, 4, 24]) / 40
VALUES = np.random.default_rng(0).normal(1, 1, (8, 3))
DRAWS = 3000


def population(rng=None, round=1, ages=None, snr=None):
    return Population(round, SHARES, ages, rng, snr)


def sums_and_chances(sampler):
    everyone = population(np.random.default_rng(1))
    cohorts = [draw_cohort(sampler, everyone) for _ in range(DRAWS)]
    chances = np.bincount(np.concatenate([ids for ids, _ in cohorts])) / DRAWS
    return np.array([weights @ VALUES[ids] for ids, weights in cohorts]), chances


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("uniform", {}, np.full(8, 3 / 8)),
        ("independent", {}, np.full(8, 3 / 8)),
        ("independent", {"by_size": True}, np.array([1, 1, 2, 2, 3, 3, 4, 8]) / 8),
        ("size", {}, np.array([1, 1, 2, 2, 3, 3, 4, 8]) / 8),
    ],
)
def test_nodes_come_as_often_as_stated_and_the_weighted_sum_is_unbiased(name, options, expected):
    sums, chances = sums_and_chances(SAMPLERS[name](3, **options))
    np.testing.assert_allclose(chances, expected, atol=0.035)
    errors = np.abs(sums.mean(axis=0) - SHARES @ VALUES)
    assert (errors < 4 * sums.std(axis=0) / DRAWS**0.5).all()
    terms = SHARES[:, None] * VALUES
    if name == "independent":
        variance = (terms**2).sum(axis=1) @ (1 / expected - 1)
        assert sums.var(axis=0).sum() == pytest.approx(variance, rel=0.08)
    if name == "uniform":  # Without replacement: K^2 (1 - m / K) s^2 / m.
        variance = 64 * (1 - 3 / 8) * terms.var(axis=0, ddof=1).sum() / 3
        assert sums.var(axis=0).sum() == pytest.approx(variance, rel=0.08)


@pytest.mark.parametrize("name", ["round_robin", "age"])
def test_taking_turns_gives_the_least_mean_age(name):
    last, rng = np.zeros(8, int), np.random.default_rng(0)
    for round in range(1, 14):
        ids, weights = draw_cohort(SAMPLERS[name](2), population(rng, round, round - last))
        last[ids] = round
        np.testing.assert_allclose(weights, SHARES[ids] / SHARES[ids].sum())
        assert round < 4 or (round - last).mean() == (8 / 2 - 1) / 2


@pytest.mark.parametrize("choice", [[1, 1], [8], [-1], [0.5], [[1, 2]], [True, False], None])
def test_a_choice_that_is_no_cohort_is_refused(choice):
    class Wrong(Sampler):
        def choose(self, population):
            return choice

    with pytest.raises(InputError, match="Wrong must choose different ids from 0 to 7"):
        draw_cohort(Wrong(2), population())


@pytest.mark.parametrize("chances", [np.zeros(8), np.full(8, 1.5), np.ones(2), np.full(8, np.nan)])
def test_chances_that_cannot_be_are_refused(chances):
    class Wrong(SAMPLERS["round_robin"]):
        def probabilities(self, population):
            return chances

    with pytest.raises(InputError, match="Wrong must give 8 probabilities"):
        draw_cohort(Wrong(2), population())


@pytest.mark.parametrize("name", ["age", "channel"])
def test_a_ranking_passes_over_busy_nodes(name):
    rank, rng = np.arange(1, 6), np.random.default_rng(0)
    people = Population(9, np.full(5, 0.2), rank, rng, lambda relative: 1.0 * rank, busy=(4, 2))
    assert draw_cohort(SAMPLERS[name](2), people)[0].tolist() == [1, 3]


def test_a_distribution_over_the_nodes_is_not_taken_for_their_chances():
    class SumsToOne(SAMPLERS["uniform"]):
        def probabilities(self, population):
            return population.shares

    people = Population(1, np.full(5, 0.2), np.ones(5), np.random.default_rng(0), None)
    with pytest.raises(InputError, match="not to 1"):
        draw_cohort(SumsToOne(3), people)
