"""Pilots and side information: estimators against closed forms, the ledger against hand counts."""

import numpy as np
import pytest
import torch
from scipy.special import j0

import airfl_lightning as airfl
from airfl_lightning.aggregation import (
    AGGREGATORS,
    AirComp,
    Blind,
    Codec,
    Digital,
    EnergyVote,
    RadioAggregator,
    Scheme,
    Tracking,
    check_contract,
)
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import DESIGNS, Estimator, Multipath, Radio, Rayleigh, Surface
from airfl_lightning.wireless.control import rounded
from airfl_lightning.wireless.link import draw_conditions

K, D = 5, 60
UNIT = {"reference_loss_db": 0, "path_loss_exponent": 0}
MOVING = {"speed_kmh": 3, "carrier_hz": 3.5e9}
RHO = j0(2 * np.pi * 3 / 3.6 * 3.5e9 / 299_792_458 * 0.01)


def gradients(size=D):
    rng = np.random.default_rng(0)
    return torch.tensor(rng.normal(size=(K, size)) + rng.normal(0.3, size=size))


def errors(radio, model):
    """By direction: the measured squared error of the estimates, and the variance they state."""
    link, oracle = draw_conditions(radio, model, 2000, 0, 1)
    for side in ("uplink", "downlink"):
        known = np.array([getattr(band, f"{side}_estimate") for band in link.bands])
        true = np.array([getattr(channels, side) for channels in oracle.bands])
        yield np.mean(abs(known - true) ** 2), getattr(link, f"{side}_variance").mean()


@pytest.mark.parametrize("subcarriers", [1, 4])
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"pilots": 9}, 0.1),
        ({"pilots": 9, "estimator": "ls"}, 1 / 9),
        (MOVING, 1 - RHO**2),
        (MOVING | {"pilots": 9}, 1 - 0.9 * RHO**2),
        (MOVING | {"pilots": 9, "estimator": "ls"}, 1 / 9 + 2 * (1 - RHO)),
    ],
)
def test_estimates_have_the_error_of_their_closed_form(options, wanted, subcarriers):
    radio = Radio(8, 3, 0, 0, 3, num_subcarriers=subcarriers, **options)  # 0 dB both ways.
    for measured, stated in errors(
        radio, Multipath(**UNIT) if subcarriers > 1 else Rayleigh(**UNIT)
    ):
        assert stated == pytest.approx(wanted)
        assert measured == pytest.approx(wanted, rel=0.03)


def test_walking_at_three_gigahertz_keeps_nine_tenths():
    assert Radio(**MOVING).ageing == pytest.approx(0.909, abs=5e-4)


def test_pilots_leave_the_true_channels_as_they_are():
    free, paid = (draw_conditions(r, Rayleigh(), K, 0, 2) for r in (Radio(), Radio(pilots=3)))
    assert np.array_equal(free.oracle.channels.uplink, paid.oracle.channels.uplink)


def test_two_groups_summed_pilots_have_independent_noise():
    link, oracle = draw_conditions(Radio(400, pilots=1, estimator="ls"), Rayleigh(), 2, 0, 1)
    errors = [link.summed_estimate(row) - row @ oracle.channels.uplink for row in np.eye(2)]
    assert abs(np.corrcoef(errors)[0, 1]) < 0.2


def test_a_summed_pilot_has_the_noise_of_one_pilot():
    radio = Radio(4000, server_noise_dbw=0, node_power_dbw=10, pilots=5, estimator="ls")
    link, oracle = draw_conditions(radio, Rayleigh(**UNIT), 3, 0, 1)
    amplitudes = np.array([1.0, 2, 0])
    error = link.summed_estimate(amplitudes) - amplitudes @ oracle.channels.uplink
    assert np.mean(abs(error) ** 2) == pytest.approx(2**2 / (10 * 5), rel=0.05)


@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize(
    ("make", "reciprocal", "up", "down"),
    [
        (AirComp, False, K, 2),
        (AirComp, True, 0, 2),
        (Digital, False, K, 2),
        (Blind, False, 1, 2),
        (EnergyVote, False, 0, 2),
        (lambda **s: Scheme(downlink="ideal", **s), False, K, 0),
        (lambda **s: Scheme(uplink="ideal", downlink="analog", **s), False, 0, 2),
    ],
)
def test_a_scheme_pays_for_the_pilots_that_it_needs(make, reciprocal, up, down, subcarriers):
    radio = Radio(2, pilots=7, num_subcarriers=subcarriers)
    costs = make(radio=radio, channel=Rayleigh(reciprocal=reciprocal))(gradients(), 1).metrics
    assert costs["overhead_channel_uses"] == 7 * (up + down) * subcarriers
    assert costs["channel_uses"] == pytest.approx(
        costs["uplink_channel_uses"] + costs["downlink_channel_uses"]
    )
    assert costs["energy"] == pytest.approx(costs["uplink_energy"] + costs["downlink_energy"])


@pytest.mark.parametrize(
    ("make", "reported", "announced"),
    [
        # Each mean and deviation; the factors b, one complex scale for all a, and the offset.
        (AirComp, 2, 2 * K + 2 + 1),
        # Each node's noise too; the factors b, and the broadcast's seven numbers.
        (Tracking, 3, 2 * K + 7),
        # One gain in place of the factors; the broadcast's mean and deviation.
        (Blind, 2, 1 + 2),
    ],
)
def test_the_ledger_is_a_count_by_hand(make, reported, announced):
    scheme = make(radio=Radio(1, pilots=7, control_bits=16))
    costs, true = scheme(gradients(), 1).metrics, scheme.conditions(K, 1).oracle.channels
    upload = sum(16 * reported / np.log2(1 + abs(true.uplink[:, 0]) ** 2 / 1e-5))
    broadcast = 16 * announced / np.log2(1 + 10 * abs(true.downlink[:, 0]) ** 2 / 1e-5).min()
    pilots = 7 if make is Blind else 7 * K
    assert costs["uplink_channel_uses"] == pytest.approx(D + pilots + upload)
    assert costs["downlink_channel_uses"] == pytest.approx(D + 7 + broadcast)
    assert costs["overhead_channel_uses"] == pytest.approx(pilots + upload + 7 + broadcast)
    sent = D * K * costs["node_power_mean_w"]
    assert costs["uplink_energy"] == pytest.approx(sent + 7 * K + upload)
    forwarded = D * costs["server_power_w"]
    assert costs["downlink_energy"] == pytest.approx(forwarded + 10 * (7 + broadcast))


def test_a_beam_costs_feedback_and_dropped_nodes_send_nothing():
    radio = Radio(3, pilots=2, control_bits=8, dropout=0.4)
    scheme = Scheme(uplink="ideal", downlink="digital", radio=radio)
    link, oracle = scheme.conditions(K, 1)
    beams = link.uplink_estimate / np.linalg.norm(link.uplink_estimate, axis=1, keepdims=True)
    rates = np.log2(1 + abs((beams.conj() * oracle.channels.uplink).sum(1)) ** 2 / 1e-5)
    assert 0 < link.available.sum() < K
    wanted = sum(link.available * 8 * 5 / rates)
    assert scheme(gradients(), 1).metrics["uplink_channel_uses"] == pytest.approx(wanted)


@pytest.mark.parametrize("bits", [8, 12, 16, 32])
def test_numbers_take_their_bits_and_no_more(bits):
    rng = np.random.default_rng(0)
    numbers = rng.choice([-1, 1], 5000) * 2 ** rng.uniform(-60, 60, 5000)
    step = 2 ** (64 / (2 ** (bits - 2) - 1)) * (1 + 1e-12)
    assert len(np.unique(rounded(numbers, bits))) <= 2**bits
    assert (abs(np.log(rounded(numbers, bits) / numbers)) <= np.log(step) / 2).all()
    assert (rounded(numbers, bits, round_up=True) / numbers >= 1).all()
    turned = numbers * np.exp(1j * rng.uniform(0, 7, 5000))
    ratios = rounded(turned, bits) / turned
    assert ((1 / step <= abs(ratios)) & (abs(ratios) <= 1 + 1e-12)).all()
    assert (abs(np.angle(ratios)) <= np.pi / 2**bits + 1e-12).all()


def test_without_noise_the_error_is_that_of_the_rounded_numbers():
    def error(bits):
        radio = Radio(2, server_noise_dbw=-np.inf, node_noise_dbw=-np.inf, control_bits=bits)
        metrics = AirComp(radio)(gradients(), 1).metrics
        assert metrics["mse_measured"] == pytest.approx(metrics["mse"], rel=1e-6, abs=1e-14)
        return metrics["mse"]

    assert error(32) < 1e-12 < error(16) < 1e-4 < error(8)


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("name", sorted({*DESIGNS, *AGGREGATORS} - {"ErrorFree", "Private"}))
@pytest.mark.slow
def test_every_scheme_keeps_the_contract_with_overheads(name, bits):
    radio = Radio(2, 20, 10, dropout=0.2, num_subcarriers=2, pilots=50, control_bits=bits, **MOVING)
    settings = {"radio": radio, "channel": Multipath()}
    if name in DESIGNS:
        settings["design"] = DESIGNS[name]()
    check_contract(AGGREGATORS.get(name, Scheme)(**settings), rounds=2, size=21)


class Halved(Estimator):
    def estimate(self, pilots):
        return pilots.heard / 2, pilots.path_gain / 4


class Forgetful(Estimator):
    def estimate(self, pilots):
        return pilots.heard


def test_a_run_takes_a_users_estimator(tiny_npz, tmp_path):
    quiet = {"radio.server_noise_dbw": -np.inf, "radio.node_noise_dbw": -np.inf}
    options = {"data.dataset": tiny_npz, "data.num_nodes": K, "rounds": 1, "radio.pilots": 1}
    errors = [
        airfl.train(
            options, quiet, {"radio.estimator": given}, out=tmp_path / str(i), quiet=True
        ).metrics.mse.iloc[-1]
        for i, given in enumerate(["ls", Halved, f"{__file__}:Halved"])
    ]
    assert errors[0] < 1e-9 < errors[1] == errors[2]


class Plain(RadioAggregator):
    def aggregate(self, gradients):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Radio(pilots=0), "`pilots` must be"),
        (lambda: Radio(control_bits=4), "at least 8"),
        (lambda: Radio(pilots=2, csi_error=0.1), "give one"),
        (lambda: Radio(estimator="ls"), "needs `pilots`"),
        (lambda: Radio(pilots=2, estimator="mmse"), "must be lmmse, ls"),
        (lambda: Radio(speed_kmh=3), "give both"),
        (lambda: Radio(pilot_age_ms=3), "needs `speed_kmh`"),
        (lambda: AirComp(Radio(pilots=2, estimator=Forgetful())).check(K, 1), "Forgetful must"),
        (lambda: AirComp(Radio(pilots=2), channel=Surface()).check(K, 1), "cover a surface"),
        (lambda: Plain(Radio(pilots=2)).check(K, 1), "would go unpaid"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_digital_link_sends_its_quantisers_ends_as_control():
    def run(bits):
        return Digital(Radio(1, control_bits=bits))(torch.full((3, 10), 3.3), 1)

    free, paid = run(None), run(8)
    # Two numbers of 8 bits beside ten entries of 4, at the same rates in both directions.
    share = paid.metrics["overhead_channel_uses"] / free.metrics["channel_uses"]
    assert share == pytest.approx(2 * 8 / (10 * 4))
    assert free.estimates[0, 0] == pytest.approx(3.3)
    assert paid.estimates[0, 0] != pytest.approx(3.3, rel=0.05)


def test_whole_numbers_arrive_exactly_and_pay_for_their_size():
    class Positions(Codec):
        def __init__(self, largest):
            self.largest = largest

        def encode(self, values, context):
            positions = torch.tensor([3, 101, self.largest])
            assert context.air.announce(positions).tolist() == positions.tolist()
            assert context.air.report(positions.expand(2, 3))[1].tolist() == positions.tolist()
            return values

    def overhead(largest):
        scheme = Scheme(Positions(largest), radio=Radio(control_bits=8))
        return scheme(torch.ones(2, 4), 1).metrics["overhead_channel_uses"]

    eight, nine, fourteen = map(overhead, (127, 128, 7839))
    assert (fourteen - eight) / (nine - eight) == pytest.approx(6)


@pytest.mark.parametrize("estimator", ["lmmse", "ls"])
def test_noisy_pilots_leave_a_threshold_its_share_of_senders(estimator):
    radio = Radio(1, pilots=30, estimator=estimator)
    scheme = Scheme(design=DESIGNS["BroadbandTruncation"](0.5), downlink="ideal", radio=radio)
    senders = scheme(torch.randn(2000, 4), 1).metrics["senders"]
    assert senders / 2000 == pytest.approx(np.exp(-0.5), abs=0.04)


def test_a_shrunken_estimate_silences_no_more_nodes_than_a_true_channel():
    design = DESIGNS["TruncatedInversion"](0.5)
    scheme = Scheme(design=design, downlink="ideal", radio=Radio(1, pilots=30))
    senders = scheme(torch.randn(2000, 4), 1).metrics["senders"]
    assert senders / 2000 == pytest.approx(np.exp(-0.5), abs=0.04)
