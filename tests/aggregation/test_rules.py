"""Each rule against a plain implementation."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from airfl_lightning.aggregation import RULES, Scheme, audit, check_contract
from airfl_lightning.aggregation.rules import GeometricMedian, Krum, TrimmedMean
from airfl_lightning.core.errors import InputError, SimulationError


def points(count, outlier=30.0, size=6):
    rows = np.random.default_rng(count).normal(size=(count, size)) + 1
    rows[: count // 4] *= -outlier
    return rows


def combined(rule, rows, **arguments):
    scheme = Scheme(uplink="ideal", rule=rule, downlink="ideal")
    return scheme(torch.tensor(rows), 1, **arguments).server_estimate.numpy()


@pytest.mark.parametrize("count", [1, 2, 7, 10])
def test_the_median_and_the_trimmed_mean(count):
    rows = points(count)
    np.testing.assert_allclose(combined("median", rows), np.median(rows, axis=0))
    for share in (0, 0.2, 0.3):
        np.testing.assert_allclose(combined(TrimmedMean(share), rows), stats.trim_mean(rows, share))


@pytest.mark.parametrize(("count", "spoilt"), [(7, 2), (10, 3), (12, 3), (20, 6)])
@pytest.mark.parametrize("outlier", [1, 1e12])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_krum(count, spoilt, outlier, size):
    rows, scores = points(count, outlier, size), []
    for index, row in enumerate(rows):
        squares = sorted(((row - other) ** 2).sum() for other in np.delete(rows, index, axis=0))
        scores.append(sum(squares[: count - spoilt - 2]))
    best = rows[np.argsort(scores)]
    np.testing.assert_allclose(combined("krum", rows), best[0])
    np.testing.assert_allclose(combined(Krum(multi=True), rows), best[: count - spoilt].mean(0))


@pytest.mark.parametrize("count", [3, 7, 10])
def test_the_geometric_median_minimises_the_summed_distance(count):
    rows = points(count)
    best = optimize.minimize(lambda x: np.linalg.norm(rows - x, axis=1).sum(), rows.mean(axis=0))
    np.testing.assert_allclose(combined(GeometricMedian(), rows), best.x, atol=1e-3)


def test_the_geometric_median_leaves_a_sum_on_which_it_starts():
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])  # The first is their median by entries.
    fermat = (3 - np.sqrt(3)) / 6
    np.testing.assert_allclose(combined("geometric_median", corners), [fermat] * 2, atol=1e-4)


def test_trust():
    rows, own = points(10), np.linspace(0.5, 2, 6)
    total, weight = 0, 0
    for row in rows:
        cosine = max(0, row @ own / np.linalg.norm(row) / np.linalg.norm(own))
        total, weight = total + cosine * row / np.linalg.norm(row), weight + cosine
    found = combined("trust", rows, trusted=lambda: torch.tensor(own))
    np.testing.assert_allclose(found, total / weight * np.linalg.norm(own))
    assert not combined("trust", -abs(rows), trusted=lambda: torch.tensor(own)).any()


def test_only_the_server_has_the_trusted_gradient():
    from airfl_lightning.aggregation import Codec

    class Peek(Codec):
        def encode(self, values, context):
            return values + context.trusted_gradient()

    with pytest.raises(SimulationError, match="server's own step"):
        Scheme(Peek())(torch.eye(3), 1, trusted=lambda: torch.ones(3))
    with pytest.raises(InputError, match=r"data\.trusted"):
        combined("trust", points(3))
    with pytest.raises(InputError, match="not yet decoded"):
        Scheme("projection", rule="trust", downlink="ideal").check_stages()


@pytest.mark.parametrize("name", RULES)
def test_equal_sums_and_zeros_come_through(name):
    for row in (np.arange(4.0), np.zeros(4)):
        found = combined(name, np.tile(row, (5, 1)), trusted=torch.tensor(row).clone)
        np.testing.assert_allclose(found, row)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_the_contract_and_the_audit(name):
    def digital():
        return Scheme(uplink="digital", rule=name, downlink="digital")

    check_contract(digital, size=21, rounds=2)
    assert audit(digital, size=101, rounds=2) == []
