"""The constellation against its error probability, and the codebook against a plain loop."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.stats import norm

from airfl_lightning.aggregation import Scheme, audit, check_contract
from airfl_lightning.aggregation.uplinks import CodebookUplink, ConstellationUplink
from airfl_lightning.aggregation.uplinks.codebook import count, draw_sequences, fit_centroids
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FadeAware, Radio
from airfl_lightning.wireless.air import Air
from tests.aggregation.test_baselines import Fixed, decibels, normal

KINDS = [ConstellationUplink, CodebookUplink]
SIZES = np.array([1.0, 4, 2, 3, 5])


def scheme(uplink, noise_dbw=-200, pack=False, channel=None, **radio):
    radio = Radio(1 if channel else 2, server_noise_dbw=noise_dbw, **radio)
    return Scheme((), uplink, None, "ideal", radio=radio, channel=channel, pack=pack)


def shares(subject, round):
    weights = SIZES * subject.link(len(SIZES), round).available
    return weights / weights.sum()


@pytest.fixture
def tables(monkeypatch):
    """The centroids that the server broadcasts in each round, after the one at zero."""
    sent, broadcast = [], Air.broadcast

    def spy(air, bits, payload):
        sent.append(np.vstack([np.zeros(payload.shape[1]), payload.numpy()]))
        return broadcast(air, bits, payload)

    monkeypatch.setattr(Air, "broadcast", spy)
    return sent


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("levels", [4, 5])
def test_the_constellation_errs_as_often_as_theory_says(levels, pack):
    points = np.random.default_rng(0).integers(levels, size=(3, 60_000)) - (levels - 1) / 2
    # At unit power, a node's spacing is one over the deviation of its points.
    deviation = 0.3
    noise = deviation**2 / points.var(axis=1).max() * (1 if pack else 2)
    subject = scheme(ConstellationUplink(levels), decibels(noise), pack, Fixed())
    total = 3 * subject(torch.tensor(points), 1).server_estimate.numpy()
    wrong = ~np.isclose(total, points.sum(axis=0))
    inner = np.abs(points.sum(axis=0)) < 1.5 * (levels - 1)
    assert wrong[inner].mean() == pytest.approx(2 * norm.sf(0.5 / deviation), rel=0.04)
    assert wrong[~inner].mean() == pytest.approx(norm.sf(0.5 / deviation), rel=0.35)


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_the_constellation_is_unbiased_for_the_senders_weighted_mean(subcarriers):
    subject = scheme(ConstellationUplink(3), dropout=0.4, num_subcarriers=subcarriers)
    entries, dropped = normal(5, 4), 0
    for round in range(1, 5):
        found = subject(entries.repeat(1, 10_000), round, SIZES).server_estimate.view(-1, 4)
        share = shares(subject, round)
        np.testing.assert_allclose(found.mean(dim=0), share @ entries.numpy(), atol=0.02)
        dropped += (share == 0).sum()
    assert dropped


def test_rounded_side_information_leaves_the_lattice_whole():
    gradients = normal(5, 2000)
    exact, told = (
        scheme(ConstellationUplink(), control_bits=bits, noise_dbw=-120)(gradients, 1, SIZES)
        for bits in (None, 12)
    )
    assert told.metrics["overhead_channel_uses"] > 0
    errors = [r.server_estimate.numpy() - SIZES @ gradients.numpy() / 15 for r in (exact, told)]
    assert np.std(errors[1]) == pytest.approx(np.std(errors[0]), rel=0.1)


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize(("pack", "subcarriers"), [(False, 1), (True, 3)])
def test_the_codebook_gives_the_mean_of_the_quantised_vectors(memory, pack, subcarriers, tables):
    uplink = CodebookUplink(block=4, centroids=32, length=21, memory=memory)
    subject = scheme(uplink, pack=pack, dropout=0.3, num_subcarriers=subcarriers)
    errors, dropped = np.zeros((5, 204)), 0
    for round, gradients in enumerate(normal(4, 5, 202), start=1):
        found = subject(gradients.clone(), round, SIZES).server_estimate
        share, wanted = shares(subject, round), np.zeros(204)
        for node in np.flatnonzero(share):
            meant = np.append(share[node] * gradients[node].numpy() + errors[node, :202], [0, 0])
            for block in (slice(start, start + 4) for start in range(0, 204, 4)):
                sent = min(tables[-1], key=lambda c, b=meant[block]: np.linalg.norm(b - c))
                wanted[block] += sent
                errors[node, block] = memory * (meant[block] - sent)
        np.testing.assert_allclose(found, wanted[:202], atol=1e-9)
        dropped += (share == 0).sum()
    assert dropped


def test_the_counts_of_twelve_nodes_are_exact_and_noise_keeps_their_sum():
    rng = np.random.default_rng(0)
    sequences = draw_sequences(64, 40, rng)
    counts = rng.multinomial(12, np.full(64, 1 / 64), size=200)
    heard = counts @ sequences
    found = count(torch.tensor(heard), torch.tensor(sequences), 12).numpy()
    assert (found == counts).all()

    heard += 0.2 * rng.normal(size=heard.shape)
    found = count(torch.tensor(heard), torch.tensor(sequences), 12).numpy()
    assert (found.sum(axis=1) == 12).all()
    assert (found == found.round().clip(0)).all()
    system = np.vstack([sequences.T, np.full(64, 1 / 8)])
    plain = np.array([nnls(system, np.append(row, 12 / 8))[0].round() for row in heard])
    assert 0 < np.square(found - counts).mean() < 1.1 * np.square(plain - counts).mean()


def test_the_centroids_find_clusters():
    centres = torch.tensor([[0.0, 0], [10, 0], [0, 10], [-10, -10]]).double()
    blocks = centres.repeat(50, 1) + 0.1 * normal(200, 2)
    found = fit_centroids(blocks, np.random.default_rng(0).random(3))
    assert torch.cdist(centres, found).amin(dim=1).max() < 0.05


@pytest.mark.parametrize("pack", [False, True])
def test_airtime_by_hand(pack):
    # Both digital links carry log2(1 + 3) = 2 bits in a channel use.
    radio = {"node_power_dbw": decibels(3), "server_power_dbw": decibels(3), "node_noise_dbw": 0}
    sharing = 2 * (63 * 20 * 8 + 32) / 2
    for uplink, entries, extra in (("constellation", 90, 0), ("codebook", 5 * 40, sharing)):
        metrics = scheme(uplink, 0, pack, Fixed(), **radio)(normal(3, 90), 1).metrics
        assert metrics["channel_uses"] == pytest.approx((entries + 90) / (1 + pack) + extra)


@pytest.mark.parametrize("kind", KINDS)
def test_zero_gradients_and_rounds_without_senders_give_zero(kind):
    assert not scheme(kind())(torch.zeros(2, 1), 1).estimates.any()
    assert not scheme(kind(), dropout=0.999)(normal(2, 9), 1).estimates.any()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ConstellationUplink, {"levels": 1}),
        (ConstellationUplink, {"levels": 10**6}),
        (CodebookUplink, {"block": 0}),
        (CodebookUplink, {"length": 64}),
    ],
)
def test_bad_options_are_named(kind, options):
    with pytest.raises(InputError, match=next(iter(options))):
        kind(**options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_relay_and_other_designs_are_refused(kind):
    with pytest.raises(InputError, match="relay"):
        Scheme(uplink=kind())
    with pytest.raises(InputError, match="FadeAware"):
        Scheme(uplink=kind(), downlink="ideal", design=FadeAware())(normal(2, 9), 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_contract(kind):
    check_contract(kind, rounds=4)
    radio = {"dropout": 0.4, "num_subcarriers": 3, "pilots": 8, "control_bits": 8}
    check_contract(lambda: scheme(kind(), -70, True, **radio), rounds=4)


@pytest.mark.slow
@pytest.mark.parametrize("uplink", ["constellation", "codebook"])
def test_learns_mnist_on_a_good_link(uplink, tmp_path):
    from airfl_lightning.run import train

    options = {"data.dataset": "mnist-sample", "rounds": 15, "test_every": 15, "model.lr": 0.1}
    options |= {"uplink": uplink, "downlink": "ideal", "radio.server_noise_dbw": -90}
    assert train(options, {"out": tmp_path / "run"}, quiet=True).metrics.accuracy.iloc[-1] > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_free(kind):
    assert audit(kind, rounds=3) == []
