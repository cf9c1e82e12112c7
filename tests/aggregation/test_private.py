"""The privacy account against dp-accounting, and against an attack on the antennas' signals."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, norm

from airfl_lightning.aggregation import Private
from airfl_lightning.aggregation.codecs import RandomK, TopK
from airfl_lightning.aggregation.privacy import gaussian_epsilon
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio, Rayleigh
from airfl_lightning.wireless.air import Air

CLIP, SIZES = 2.0, [1, 3, 2]
GRADIENTS = torch.tensor(np.random.default_rng(0).normal(size=(3, 11))) / 5


def neighbours(node, length=CLIP):
    """Two sets of gradients that differ as much as one node's can."""
    pair = GRADIENTS.repeat(2, 1, 1)
    pair[:, node] = torch.tensor([[length], [-length]]) / math.sqrt(11)
    return pair


@pytest.fixture
def overhear(monkeypatch):
    """Runs a round, and gives its figures and all that the antennas heard, as real numbers."""
    up, heard = Air.up, []

    def tapped(air, *arguments, **options):
        heard.append(up(air, *arguments, **options))
        return heard[-1].clone()

    def run(scheme, gradients, round):
        heard.clear()
        result = scheme(gradients, round, SIZES)
        return result, torch.view_as_real(torch.cat(heard, dim=1)).flatten().numpy()

    monkeypatch.setattr(Air, "up", tapped)
    return run


@pytest.mark.parametrize(("multiplier", "rounds", "wanted"), [(5, 50, 6.5730), (10, 100, 4.3772)])
def test_epsilon_of_equal_rounds(multiplier, rounds, wanted):
    scheme = Private(clip_norm=CLIP, noise_multiplier=multiplier, radio=Radio(1, node_power_dbw=40))
    rows = [scheme(GRADIENTS[:1], r).metrics for r in range(1, rounds + 1)]
    assert rows[-1]["epsilon"] == pytest.approx(wanted, abs=1e-4)
    assert [row["noise_multiplier"] for row in rows] == pytest.approx([multiplier] * rounds)


@pytest.mark.parametrize("mu", [0, 1e-7, 0.01, 0.5, 3, 30, 1e4])
@pytest.mark.parametrize("delta", [1e-12, 1e-5, 0.3])
def test_epsilon_solves_its_equation(mu, delta):
    epsilon = gaussian_epsilon(mu, delta)
    if 2 * norm.cdf(mu / 2) - 1 <= delta:
        assert epsilon == 0
    else:
        ratio = epsilon / mu
        found = norm.cdf(mu / 2 - ratio) - math.exp(epsilon + norm.logcdf(-mu / 2 - ratio))
        assert found == pytest.approx(delta, rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("pack", [False, True])
def test_the_account_is_that_of_the_signals_by_dp_accounting(pack, overhear):
    from dp_accounting import GaussianDpEvent
    from dp_accounting.pld import PLDAccountant

    limits = [level + 3 * pack for level in (-14, -16, -10)]
    radio = Radio(3, node_power_dbw=limits, csi_error=0.3, dropout=0.3)
    scheme, probe = (
        Private(clip_norm=CLIP, noise_multiplier=2, delta=1e-6, pack=pack, radio=radio)
        for _ in range(2)
    )
    deviation = math.sqrt(radio.budget(3).server_noise / 2)
    accountants, least = [PLDAccountant(value_discretization_interval=1e-3) for _ in SIZES], []
    for round in range(1, 7):
        shifts = []
        for node, accountant in enumerate(accountants):
            # A round's noise is the same for both, so it cancels.
            one, other = (overhear(probe, g, round)[1] for g in neighbours(node))
            shifts.append(np.linalg.norm(one - other) / deviation)
            if shifts[-1]:
                accountant.compose(GaussianDpEvent(1 / shifts[-1]))
        metrics = scheme(GRADIENTS, round, SIZES).metrics
        wanted = max(accountant.get_epsilon(1e-6) for accountant in accountants)
        assert metrics["epsilon"] == pytest.approx(wanted, rel=1e-3)
        if any(shifts):
            least.append(metrics["noise_multiplier"])
            assert least[-1] == pytest.approx(1 / max(shifts))
    assert min(least) == pytest.approx(2)
    assert max(least) > 2.1  # A power limit bound first, and the account took the credit.


@pytest.mark.slow
def test_a_likelihood_ratio_test_reaches_the_bound_and_does_not_beat_it(overhear):
    trials, delta = 800, 0.05
    radio = Radio(8, node_power_dbw=30)
    scheme = Private(
        clip_norm=CLIP,
        noise_multiplier=0.6,
        delta=delta,
        radio=radio,
        channel=Rayleigh(correlation=1),
    )
    scheme.configure(downlink="ideal", solver="eigen")

    def shift(node):
        return np.subtract(*(overhear(scheme, g, 1)[1] for g in neighbours(node, 10 * CLIP)))

    victim = max(range(3), key=lambda node: np.linalg.norm(shift(node)))
    direction, epsilon = shift(victim), scheme(GRADIENTS, 1, SIZES).metrics["epsilon"]
    # The channel is frozen, so each round is a new trial. This score orders the likelihood ratios.
    present, absent = (
        np.array([overhear(scheme, g, 1 + i * trials + r)[1] @ direction for r in range(trials)])
        for i, g in enumerate(neighbours(victim, 10 * CLIP))
    )
    separation = (present.mean() - absent.mean()) / math.sqrt((present.var() + absent.var()) / 2)
    assert separation == pytest.approx(1 / 0.6, abs=0.2)  # 3.5 standard errors.
    for threshold in np.quantile(absent, [0.5, 0.8, 0.9, 0.97]):
        hits, alarms = (
            binomtest(int((scores > threshold).sum()), trials).proportion_ci(0.99)
            for scores in (present, absent)
        )
        assert hits.low <= math.exp(epsilon) * alarms.high + delta
        assert hits.low <= norm.cdf(norm.ppf(alarms.high) + 1 / 0.6)
        assert hits.high >= norm.cdf(norm.ppf(alarms.low) + 1 / 0.6)


@pytest.mark.parametrize("codec", [None, TopK(memory=False), RandomK(0.5), "projection", "amp"])
def test_the_server_learns_nothing_but_through_the_noise(codec, overhear):
    # With the signal this far below the noise, only side information could move the result.
    scheme = Private(clip_norm=CLIP, noise_multiplier=1e9)
    scheme.configure(codecs=codec)
    (one, _), (other, _) = (overhear(scheme, g, 1) for g in (GRADIENTS, 1e-3 * GRADIENTS.flip(1)))
    torch.testing.assert_close(one.estimates, other.estimates, rtol=1e-6, atol=0)


@pytest.mark.parametrize("pack", [False, True])
def test_the_error_is_that_of_the_gaussian_mechanism(pack):
    gradients = torch.tensor(np.random.default_rng(0).normal(1, 1, (4, 40_000)))
    scheme = Private(
        clip_norm=400.0, noise_multiplier=0.001, pack=pack, radio=Radio(1, node_power_dbw=60)
    )
    metrics = scheme.configure(downlink="ideal")(gradients, 1).metrics
    assert metrics["gradient_mse"] == pytest.approx((0.001 * 2 * 400 / 4) ** 2, rel=0.03)
    assert metrics["mse"] == pytest.approx(metrics["mse_measured"], rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model.clip_norm": None}, "needs --model.clip_norm"),
        ({"radio.server_noise_dbw": -math.inf}, "noise at the server"),
        ({"uplink": "analog"}, "no privacy account"),
        ({"downlink": "relay"}, "relay"),
        ({"design": "PowerControl"}, "no effect"),
        ({"codec": "topk"}, "does not cover"),
        ({"radio.num_subcarriers": 4}, "flat link"),
        ({"codec": "sign"}, "does not cover"),
        ({"aggregator.noise_multiplier": 0}, "noise_multiplier"),
        ({"aggregator.delta": 1}, "delta"),
    ],
)
def test_what_would_void_the_account_is_refused(options, cause, tiny_npz):
    from airfl_lightning.run import validate

    base = {"aggregator": "Private", "model.clip_norm": 1, "data.dataset": tiny_npz}
    with pytest.raises(InputError, match=cause):
        validate(base | options)


def test_a_codec_of_ones_own_is_refused():
    class Own(RandomK):
        def encode(self, values, context):
            return super().encode(values, context) / values.abs().max()

    with pytest.raises(InputError, match="does not cover `codec` Own"):
        Private(clip_norm=CLIP).configure(codecs=Own())(GRADIENTS, 1)
