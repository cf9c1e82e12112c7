"""What attackers send, what they may know, and what a jammer adds."""

import math

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    ATTACKS,
    Aggregate,
    Aggregator,
    AirComp,
    Attack,
    Digital,
    ErrorFree,
    IdealDownlink,
    OneBit,
    Robust,
    check_contract,
)
from airfl_lightning.aggregation.attacks import (
    FalseMean,
    Flip,
    FlippedLabels,
    Gaussian,
    InnerProduct,
    Jammer,
    LittleIsEnough,
)
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import FadeAware, Multipath, Radio, Rayleigh, Surface

QUIET = {"server_noise_dbw": -math.inf, "node_noise_dbw": -math.inf}
ROWS = np.random.default_rng(0).normal(size=(6, 2000)) + 1
BAD, GOOD, WEIGHTS = [1, 4], [0, 2, 3, 5], np.arange(1.0, 7)


class Echo(Aggregator):
    def aggregate(self, gradients):
        return Aggregate(gradients.values, per_node={"means": gradients.means})


def under(attack, scheme, rows=ROWS, round=1, **arguments):
    scheme.attack = attack
    return scheme(torch.tensor(rows), round, **arguments)


@pytest.mark.parametrize(
    ("attack", "forged"),
    [
        (Flip(3, ids=BAD), -3 * ROWS[BAD]),
        (FalseMean(5, ids=BAD), ROWS[BAD] + 5),
        (InnerProduct(2, ids=BAD), -2 * ROWS[GOOD].mean(0)),
        (InnerProduct(2, knows="attackers", ids=BAD), -2 * ROWS[BAD].mean(0)),
        (LittleIsEnough(1.5, ids=BAD), ROWS[GOOD].mean(0) - 1.5 * ROWS[GOOD].std(0)),
    ],
)
def test_what_attackers_send_and_what_errors_are_measured_against(attack, forged):
    result, wanted = under(attack, Echo(), weights=WEIGHTS), ROWS.copy()
    wanted[BAD] = forged
    np.testing.assert_allclose(result.estimates, wanted)
    np.testing.assert_allclose(result.per_node["means"], wanted.mean(axis=1))
    honest = np.average(ROWS[GOOD], axis=0, weights=WEIGHTS[GOOD])
    assert result.metrics["gradient_mse"] == pytest.approx(((wanted - honest) ** 2).mean())
    assert result.metrics["attackers"] == 2


def test_each_attacker_has_its_own_noise():
    noise = under(Gaussian(3, ids=BAD), Echo()).estimates[BAD].numpy()
    np.testing.assert_allclose(np.cov(noise), 9 * np.eye(2), atol=0.7)


def test_the_expected_error_counts_the_attack_as_bias():
    metrics = under(Flip(10, count=2), AirComp(Radio(**QUIET))).metrics
    assert metrics["mse_bias"] == pytest.approx(metrics["gradient_mse"])
    assert metrics["mse_bias"] > 1
    assert metrics["node_power_max_w"] == pytest.approx(1)


def test_attackers_keep_the_schemes_codec():
    rows = np.ones((5, 8)) * np.arange(1, 9)
    assert under(Flip(1e6, count=2), OneBit(Radio(**QUIET)), rows).estimates.eq(1).all()
    assert under(Flip(1e-6, count=3), OneBit(Radio(**QUIET)), rows).estimates.eq(-1).all()


def test_attackers_are_drawn_by_the_seed_and_follow_their_ids():
    few, more, other = (Flip(count=n).attackers(50, s) for n, s in ((3, 0), (9, 0), (3, 1)))
    assert set(few) < set(more)
    assert set(few) != set(other)
    for ids in ([7, 9, 3], [9, 2, 4], [0, 1, 2], [9]):
        result = under(Flip(ids=[3, 9]), Echo(), np.ones((len(ids), 2)), ids=ids)
        assert result.estimates[:, 0].tolist() == [-1 if node in (3, 9) else 1 for node in ids]
        assert result.metrics["attackers"] == len({3, 9} & set(ids))
    with pytest.raises(InputError, match="needs `ids`"):
        under(Flip(count=1), Echo(), np.ones((2, 2)), ids=[7, 9])


def test_an_attack_reads_only_what_it_declares():
    class Sum(Attack):
        def forge(self, values, context):
            return values.sum(dim=0).expand_as(values)

    class Undeclared(Attack):
        def forge(self, values, context):
            return values + context.known_gradients()[0]

    np.testing.assert_allclose(under(Sum(ids=[1]), Echo()).estimates, ROWS)
    with pytest.raises(SimulationError, match="`attack` Undeclared reads other nodes"):
        under(Undeclared(count=1), Echo())


def test_a_boost_multiplies_the_attackers_signals():
    rows = ROWS - ROWS.mean(axis=1, keepdims=True)
    result = under(Flip(ids=BAD, boost_db=20), AirComp(Radio(**QUIET)), rows)
    wanted = (rows[GOOD].sum(0) - 10 * rows[BAD].sum(0)) / 6
    np.testing.assert_allclose(result.estimates[0], wanted, atol=1e-9)
    assert result.metrics["server_power_w"] == pytest.approx(10)


@pytest.mark.parametrize("attack", [FalseMean(1e12, ids=[0]), Gaussian(1e12, ids=[0])])
@pytest.mark.parametrize("rule", ["median", "trimmed_mean", "geometric_median", "krum", "trust"])
def test_false_side_information_spoils_only_its_own_slot(attack, rule):
    truth = np.random.default_rng(1).normal(size=50).astype(np.float32)
    rows, radio = np.tile(truth, (8, 1)), Radio(4, 60, [-300] + [60] * 7)
    robust = Robust(radio, groups=4, rule=rule)
    result = under(attack, robust, rows, trusted=torch.tensor(truth).clone)
    assert result.metrics["gradient_mse"] < 0.05
    assert under(attack, AirComp(radio), rows.astype(float)).metrics["gradient_mse"] > 1e12


def test_a_jammers_noise_follows_its_power_and_its_path_loss():
    """With one antenna, the error is the jamming over the weakest node's level."""
    signs, ratios = np.tile([1.0, -1.0], (2, 50)), []
    scheme = IdealDownlink(Radio(1, **QUIET), channel=Rayleigh())
    scheme.attack = Jammer((-50, 0, 0), power_dbw=7)
    for round in range(1, 201):
        error = scheme(torch.tensor(signs), round).metrics["mse_measured"]
        ratios.append(error * 4 * abs(scheme.link(2, round).uplink_estimate).min() ** 2)
    assert np.mean(ratios) == pytest.approx(10**0.7 * 1e-3 * 10**-2.2, rel=0.2)
    assert np.std(ratios) == pytest.approx(np.mean(ratios), rel=0.3)  # It fades.


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"design": FadeAware()},
        {"radio": Radio(num_subcarriers=4), "channel": Multipath()},
    ],
)
def test_under_jamming_the_expected_error_and_the_servers_limit_hold(settings):
    clean = AirComp(**settings)(torch.tensor(ROWS), 1).metrics
    jammed = under(Jammer(power_dbw=45), AirComp(**settings)).metrics
    assert jammed["mse_uplink"] > 20 * clean["mse_uplink"]
    assert jammed["mse_measured"] == pytest.approx(jammed["mse"], rel=0.1)
    assert jammed["server_power_w"] == pytest.approx(10, rel=0.1)


def test_a_jammer_slows_the_digital_uplink_and_reaches_every_slot():
    scheme = Digital(Radio(1))
    uses = under(Jammer(power_dbw=30), scheme).metrics["uplink_channel_uses"]
    link = scheme.attack._draw(scheme.channel, scheme.radio, 0, 1)[0].uplink
    ratios = abs(scheme.link(6, 1).uplink_estimate) ** 2 / (1e-5 + 1000 * abs(link) ** 2)
    assert uses == pytest.approx((4 * 2000 / np.log2(1 + ratios)).sum())
    errors = [
        under(a, Robust(groups=3)).metrics["gradient_mse"] for a in (None, Jammer(power_dbw=45))
    ]
    assert errors[1] > 20 * errors[0]


@pytest.mark.parametrize(
    ("attack", "scheme", "words"),
    [
        (Jammer(), ErrorFree(), "no effect"),
        (Jammer(), AirComp(channel=Surface()), "no link from a jammer"),
        (Jammer((-50, 0, 10)), AirComp(), "is the server's"),
        (Flip(count=1, boost_db=3), Echo(), "no effect"),
        (Flip(count=1, boost_db=3), Digital(), "only speed up"),
        (FlippedLabels(count=1), ErrorFree(), "needs a Trainer"),
    ],
)
def test_an_attack_that_could_not_act_is_refused(attack, scheme, words):
    with pytest.raises(InputError, match=words):
        under(attack, scheme)


@pytest.mark.parametrize("name", ATTACKS)
def test_the_contract(name):
    who = {} if name == "jammer" else {"count": 2, "boost_db": 3}
    check_contract(ATTACKS[name](**who), size=21, rounds=2)
