"""The common level: what it lets through, how it moves, and the reports that it saves."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import LowRank, Scheme, audit
from airfl_lightning.aggregation.codecs import Level
from airfl_lightning.wireless import Radio
from tests.aggregation.test_baselines import Fixed, decibels, normal


def signs(*sizes):
    return normal(len(sizes), 200).sign() * torch.tensor(sizes).double()[:, None]


@pytest.mark.parametrize("uplink", ["ideal", "analog"])
def test_only_a_node_above_the_level_is_shrunk(uplink):
    radio = Radio(2, server_noise_dbw=-250)
    result = Scheme(Level(), uplink, None, "ideal", radio=radio)(signs(1, 1, 1, 13), 1)
    torch.testing.assert_close(result.estimates[0], signs(1, 1, 1, 8).mean(dim=0))
    assert result.metrics["level"] == pytest.approx(2 * 4)
    assert result.metrics["kept"] == pytest.approx((3 + 8 / 13) / 4)


@pytest.mark.parametrize("later", [1e-2, 1e2])
def test_the_level_starts_after_zeros_and_follows_the_nodes(later):
    scheme = Scheme(Level(headroom=3), "ideal", None, "ideal")
    assert not scheme(signs(0, 0), 1).estimates.any()
    assert scheme(signs(1, 1), 2).metrics["level"] == pytest.approx(3)
    levels = [scheme(later * signs(1, 4), round).metrics["level"] for round in range(3, 45)]
    assert levels[-1] == pytest.approx(3 * later * np.sqrt(1 * 4), rel=0.01)


def test_nodes_report_in_the_first_round_only():
    # A node's digital rate is log2(1 + 3) = 2 bits in a channel use.
    radio = Radio(1, node_power_dbw=decibels(3), server_noise_dbw=0, control_bits=16)

    def uses(codecs):
        scheme = Scheme(codecs, "analog", None, "ideal", radio=radio, channel=Fixed())
        return [scheme(normal(3, 200), r).metrics["uplink_channel_uses"] for r in (1, 2)]

    reports = 3 * 2 * 16 / 2
    assert uses(()) == pytest.approx([200 + reports] * 2)
    assert uses(Level()) == pytest.approx([1 + reports + 208, 208])


def test_quantised_symbols_are_still_kept_to_the_power_limit():
    scheme = Scheme(Level(), "constellation", None, "ideal", radio=Radio(2, server_noise_dbw=-200))
    result = scheme(signs(1, 1), 1)
    assert result.metrics["node_power_max_w"] == pytest.approx(1)


@pytest.mark.slow
def test_nothing_is_free():
    radio = Radio(2, 20, 10, dropout=0.3, num_subcarriers=2, pilots=8, control_bits=12)
    assert audit(LowRank(radio, reports=False), rounds=3) == []
