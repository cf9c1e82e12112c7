"""The votes and the blind scheme against their closed forms, and every baseline in a run."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom, norm

from airfl_lightning.aggregation import (
    Blind,
    Compressed,
    EnergyVote,
    OneBit,
    Private,
    check_contract,
)
from airfl_lightning.wireless import ChannelModel, Channels, Radio


class Fixed(ChannelModel):
    """One antenna, and channels of these powers and any phase."""

    def __init__(self, gains=1.0):
        self.gains = gains

    def draw(self, num_nodes, num_antennas, seed, round):
        gains = np.ones(num_nodes) * self.gains
        rows = (np.sqrt(gains) * np.exp(1j * np.arange(num_nodes)))[:, None]
        return Channels(rows, rows, gains, gains)


class Fading(Fixed):
    """Rayleigh fading with these mean powers."""

    def draw(self, num_nodes, num_antennas, seed, round):
        gains = np.ones(num_nodes) * self.gains
        parts = np.random.default_rng([seed, round]).normal(size=(2, num_nodes, num_antennas))
        rows = (parts[0] + 1j * parts[1]) * np.sqrt(gains / 2)[:, None]
        return Channels(rows, rows, gains, gains)


def normal(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def decibels(watts):
    return 10 * math.log10(watts)


def uplink_only(scheme, **stages):
    return scheme.configure(downlink="ideal", solver="eigen", **stages)


@pytest.mark.parametrize("pack", [False, True])
def test_the_one_bit_vote_errs_as_often_as_theory_says(pack):
    right = np.arange(11)
    wanted = binom.pmf(right, 10, norm.cdf(1)) @ norm.sf(2 * right - 10)
    assert wanted == pytest.approx(0.008252, abs=1e-6)
    truth = normal(300_000).sign()
    gradients = truth + normal(11, 300_000)[1:]
    # A sign arrives with the power of the noise in its own dimension.
    radio = Radio(1, server_noise_dbw=decibels(1 if pack else 2))
    result = uplink_only(OneBit(radio, pack=pack, channel=Fixed()))(gradients.float(), 1)
    assert float((result.estimates[0] != truth).double().mean()) == pytest.approx(wanted, rel=0.06)


@pytest.mark.parametrize("pack", [False, True])
def test_the_one_bit_downlink_flips_signs_as_often_as_theory_says(pack):
    snr, gradient = np.array([0.5, 2.0]), normal(100_000)
    radio = Radio(1, server_power_dbw=0, node_noise_dbw=0, server_noise_dbw=-np.inf)
    estimates = OneBit(radio, pack=pack, channel=Fixed(snr))(gradient.repeat(2, 1), 1).estimates
    assert estimates.abs().eq(1).all()
    flipped = (estimates != gradient.sign()).double().mean(dim=1)
    np.testing.assert_allclose(flipped, norm.sf(np.sqrt(snr * (1 if pack else 2))), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 10])
def test_the_energy_vote_errs_as_often_as_theory_says(noise):
    votes = torch.tensor([1.0] * 7 + [-1.0] * 3)[:, None].repeat(1, 100)
    radio = Radio(1, server_noise_dbw=decibels(noise))
    scheme = uplink_only(EnergyVote(radio=radio, channel=Fading()))
    minus = [(scheme(votes, r).estimates < 0).double().mean() for r in range(1, 301)]
    assert np.mean(minus) == pytest.approx((3 + noise / 2) / (10 + noise), abs=0.02)


@pytest.mark.parametrize("invert", [False, True])
def test_energy_counts_nodes_by_weight_and_channel(invert):
    gains, sizes, entries = np.array([1, 0.1, 0.4]), np.array([1, 4, 2]), np.array([2, -1, 0.5])
    radio = Radio(1, node_power_dbw=[0, 3, 6], server_noise_dbw=-20)
    scheme = EnergyVote(radio, invert_path_loss=invert, channel=Fixed(gains))
    gradients = torch.tensor(entries)[:, None].repeat(1, 40_000)
    result = uplink_only(scheme, codecs=(), server=None)(gradients, 1, sizes)
    wanted = np.average(entries, weights=sizes * (1 if invert else gains))
    assert float(result.estimates.mean()) == pytest.approx(wanted, abs=0.02)


def test_the_energy_vote_sends_at_full_power_on_two_uses_for_each_entry():
    metrics = EnergyVote()(normal(4, 300), 1).metrics
    assert metrics["channel_uses"] == 2 * 300 + 300
    assert metrics["node_power_mean_w"] == pytest.approx(1)


@pytest.mark.parametrize("kind", [Blind, EnergyVote])
def test_what_blind_nodes_send_does_not_depend_on_the_channel(kind):
    near, far = (kind(channel=Fading(gains)) for gains in (1.0, np.logspace(-6, -3, 4)))
    powers = [
        s(normal(4, 50), r, [1, 2, 3, 4]).per_node["power_w"] for s, r in ((near, 1), (far, 2))
    ]
    np.testing.assert_allclose(*powers)


@pytest.mark.slow
@pytest.mark.parametrize("normalise", ["rayleigh", "measured"])
def test_blind_has_the_error_that_theory_says(normalise):
    nodes, antennas, noise = 4, 8, 2.0
    rows = normal(nodes + 1, 400)
    rows = rows[1:] + rows[0]
    rows = (rows - rows.mean(dim=1, keepdim=True)) / rows.std(dim=1, correction=0, keepdim=True)
    radio = Radio(antennas, server_noise_dbw=decibels(noise))
    scheme = uplink_only(Blind(radio, normalise=normalise, channel=Fading()))
    found = np.mean([scheme(rows, r).metrics["mse_measured"] for r in range(1, 301)])
    spread = float((rows - rows.mean(dim=0)).square().mean(dim=1).sum())
    wanted = {
        "rayleigh": (nodes + noise) / (antennas * nodes),
        "measured": (spread + noise) / ((antennas - 1) * nodes),
    }
    assert found == pytest.approx(wanted[normalise], rel=0.08)


@pytest.mark.parametrize("normalise", ["rayleigh", "measured"])
@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.slow
def test_many_antennas_remove_fading_but_not_path_loss(normalise, invert):
    gains, gradients = np.array([1, 0.1, 0.4]), normal(3, 30)
    gradients -= gradients.mean(dim=1, keepdim=True)
    scheme = Blind(Radio(1024), normalise=normalise, invert_path_loss=invert, channel=Fading(gains))
    found = uplink_only(scheme)(gradients, 1).estimates[0].numpy()
    wanted = np.average(gradients, axis=0, weights=None if invert else gains)
    assert np.linalg.norm(found - wanted) < 0.08 * np.linalg.norm(wanted)


@pytest.mark.parametrize("kind", [Compressed, OneBit, EnergyVote, Blind, Private])
@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.slow
def test_contract(kind, pack):
    radio = Radio(2, node_power_dbw=[0, 1, 2, 3, 4], dropout=0.4, csi_error=0.05)
    own = {"clip_norm": 15} if kind is Private else {}
    check_contract(lambda: kind(**own, pack=pack, radio=radio), rounds=4)


@pytest.mark.parametrize("kind", [Compressed, OneBit, EnergyVote, Blind])
def test_subcarriers_of_a_quiet_link_carry_the_same(kind):
    gradients = normal(1, 200).repeat(3, 1)
    flat, wide = (
        kind(radio=Radio(2, server_noise_dbw=-200, node_noise_dbw=-200, num_subcarriers=count))
        for count in (1, 4)
    )
    assert (wide(gradients, 1).estimates - flat(gradients, 1).estimates).abs().max() < 1e-4


@pytest.mark.parametrize("kind", [Compressed, OneBit, EnergyVote, Blind, Private])
def test_zero_gradients_and_rounds_without_senders_pass(kind):
    own = {"clip_norm": 1} if kind is Private else {}
    assert kind(**own)(torch.zeros(1, 1), 1).estimates.isfinite().all()
    empty = kind(**own, radio=Radio(dropout=0.999))(normal(2, 9), 1)
    assert empty.metrics["senders"] == 0
    # Only a detector that is not told who sends can mistake noise for a vote.
    assert kind is EnergyVote or not empty.estimates.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"aggregator": "Compressed"},
        {"aggregator": "OneBit", "model.lr": 0.001},
        {"aggregator": "EnergyVote", "model.lr": 0.001},
        {"aggregator": "Blind"},
        {"design": "EnergyBudget"},
    ],
    ids=lambda options: next(iter(options.values())),
)
def test_learns_mnist_on_a_good_link(options, tmp_path):
    from airfl_lightning.run import train

    base = {"data.dataset": "mnist-sample", "data.partition": "iid", "test_every": 50}
    base |= {"radio.server_noise_dbw": -80, "radio.node_noise_dbw": -80, "out": tmp_path / "run"}
    assert train(base, options, quiet=True).metrics.accuracy.iloc[-1] > 0.7
