"""Absentee and weighted votes, power control and truncation."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import EnergyVote, OneBit, Scheme, check_contract
from airfl_lightning.aggregation.codecs import Ballot, Sign
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FadeAware, Radio
from airfl_lightning.wireless.air import Air
from tests.aggregation.test_baselines import Fading, Fixed, normal, uplink_only


@pytest.mark.parametrize(
    ("options", "votes"),
    [
        ({}, [-1, -1, 0, 1, 1]),
        ({"absent_below": 0.5}, [-1, 0, 0, 1, 1]),
        ({"full_vote_at": 2}, [-1, -0.125, 0, 0.25, 0.5]),
        ({"absent_below": 0.5, "full_vote_at": 2}, [-1, 0, 0, 0.25, 0.5]),
    ],
)
def test_a_ballot(options, votes):
    scheme = Scheme(Ballot(**options), "ideal", downlink="ideal")
    assert scheme(torch.tensor([[-3, -0.25, 0, 0.5, 1]]), 1).estimates[0].tolist() == votes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "against"), [({}, 7), ({"absent_below": 0.5}, 0), ({"full_vote_at": 1}, 0.7)]
)
def test_three_sure_nodes_outvote_seven_unsure_ones_as_often_as_theory_says(options, against):
    # Each side's energy is exponential, with a mean of twice its votes plus the noise.
    gradients = torch.tensor([2.0] * 3 + [-0.1] * 7)[:, None].repeat(1, 100)
    scheme = uplink_only(EnergyVote(Radio(1, server_noise_dbw=0), channel=Fading(), **options))
    lost = [(scheme(gradients, r).estimates < 0).double().mean() for r in range(1, 201)]
    assert np.mean(lost) == pytest.approx((against + 0.5) / (against + 4), abs=0.025)


@pytest.mark.parametrize("share", [False, 0.5, True])
def test_power_control_makes_up_for_a_share_of_the_path_loss(share):
    gains = np.array([1, 0.25, 0.01])
    scheme = EnergyVote(Radio(1), invert_path_loss=share, channel=Fixed(gains))
    powers = scheme(normal(3, 20), 1).per_node["power_w"]
    np.testing.assert_allclose(powers, (0.01 / gains) ** float(share))


@pytest.mark.parametrize(
    ("codec", "asks"), [(Sign(), False), (Ballot(0.1, 1), False), (Sign(True), True), ((), True)]
)
def test_only_unbounded_entries_need_side_information(codec, asks, monkeypatch):
    calls = []

    def spy(method):
        return lambda *args, **kwargs: calls.append(method.__name__) or method(*args, **kwargs)

    for name in ("report", "announce"):
        monkeypatch.setattr(Air, name, spy(getattr(Air, name)))
    Scheme(codec, "energy", "vote", "ideal", radio=Radio(num_subcarriers=4))(normal(3, 40), 1)
    assert set(calls) == ({"report", "announce"} if asks else set())


def test_an_energy_vote_pays_no_overhead_on_its_uplink():
    radio = Radio(pilots=8, control_bits=8, num_subcarriers=4)
    scheme = uplink_only(EnergyVote(radio, invert_path_loss=True, full_vote_at=1))
    assert scheme(normal(3, 40), 1).metrics["channel_uses"] == 2 * 40 + 40


def test_truncation_silences_the_faded_node():
    class OneFade(Fixed):
        def draw(self, *args):
            faded = super().draw(*args)
            return type(faded)(faded.uplink, faded.downlink, np.ones(3), np.ones(3))

    settings = {"radio": Radio(1), "channel": OneFade(np.array([1, 0.3, 1]))}
    for threshold, senders in ((None, 3), (0.2, 3), (0.4, 2)):
        result = OneBit(threshold=threshold, **settings)(normal(3, 20), 1)
        assert result.metrics["senders"] == senders


def test_packed_balanced_signs_are_4_qam(monkeypatch):
    sent, up = [], Air.up
    monkeypatch.setattr(Air, "up", lambda air, x, **rest: sent.append(x) or up(air, x, **rest))
    signs = torch.tensor([[1.0, 1, -1, 1, -1, -1, 1, -1]])
    OneBit(Radio(1), pack=True, channel=Fixed())(signs, 1)
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / np.sqrt(2)
    np.testing.assert_allclose(sent[0][0], corners, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (EnergyVote, {"invert_path_loss": 1.5}),
        (EnergyVote, {"absent_below": -1}),
        (EnergyVote, {"full_vote_at": float("nan")}),
        (OneBit, {"threshold": 0}),
        (OneBit, {"threshold": 0.1, "design": FadeAware()}),
    ],
)
def test_bad_options_are_named(kind, options):
    with pytest.raises(InputError, match=next(iter(options))):
        kind(**options)


@pytest.mark.slow
def test_contract():
    radio = Radio(2, node_power_dbw=[0, 1, 2, 3, 4], dropout=0.4, num_subcarriers=2)
    check_contract(
        lambda: EnergyVote(radio, invert_path_loss=0.5, absent_below=0.2, full_vote_at=1), rounds=4
    )
