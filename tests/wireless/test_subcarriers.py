"""Subcarriers, against a transmitter and a receiver that work in the time domain."""

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless import Channels, FromFile, Multipath, Radio, Rician, export_channels
from airfl_lightning.wireless.channels.multipath import delay_profile
from airfl_lightning.wireless.link import check_link, draw_conditions
from airfl_lightning.wireless.rates import broadcast_rate, upload_rates
from airfl_lightning.wireless.snr import snr_db
from airfl_lightning.wireless.synchronisation import draw_offsets

UNIT = {"reference_loss_db": 0, "path_loss_exponent": 0}


def stacked(conditions, name):
    holder = conditions.link if "estimate" in name else conditions.oracle
    return np.array([getattr(band, name) for band in holder.bands])


def test_a_flat_model_gives_every_subcarrier_the_flat_link():
    radio = {"csi_error": 0.1, "dropout": 0.3, "phase_error_deg": 5}
    flat, wide = (
        draw_conditions(Radio(num_subcarriers=m, **radio), Rician(), 6, 0, 2) for m in (1, 5)
    )
    assert len(wide.link.bands) == 5
    for name in ("uplink", "downlink", "uplink_estimate", "downlink_estimate"):
        assert (stacked(wide, name) == stacked(flat, name)).all()
    assert wide.link.available.tolist() == flat.link.available.tolist()
    assert snr_db(wide.link) == pytest.approx(snr_db(flat.link))


def over_the_air(symbols, taps, prefix, delay=0.0):
    """Send `[symbol, M]` through an impulse response, and return what a receiver's FFT gives."""
    count = symbols.shape[1]
    samples = np.fft.ifft(np.fft.ifftshift(symbols, axes=1))
    stream = np.hstack([samples[:, count - prefix :], samples]).ravel()
    if delay:  # A fraction of a sample: read the waveform, a sum of tones, that much earlier.
        index, time = np.divmod(np.arange(len(stream)) - delay, count + prefix)
        tones = np.exp(2j * np.pi * np.outer(time - prefix, np.arange(count) - count // 2) / count)
        stream = (index >= 0) * (tones * symbols[index.astype(int)]).mean(axis=1)
    heard = np.convolve(stream, taps)[: len(stream)].reshape(len(symbols), -1)
    return np.fft.fftshift(np.fft.fft(heard[:, prefix:]), axes=1)


@pytest.mark.parametrize("count", [16, 21])
@pytest.mark.parametrize("errors", [{}, {"timing_offset_samples": 3, "phase_error_deg": 20}])
def test_the_frequency_domain_matches_an_ifft_a_prefix_and_a_convolution(count, errors):
    model, nodes, prefix = Multipath(1.0, k_factor=0.5, **UNIT), 3, 10
    radio = Radio(
        2, num_subcarriers=count, cyclic_prefix_samples=prefix, bandwidth_hz=1e6, **errors
    )
    link, (up, down) = (
        draw_conditions(radio, model, nodes, 4, 2),
        model.taps(nodes, 2, 4, 2, radio.band),
    )
    delays, phases = draw_offsets(radio, nodes, 4, 2)
    sent = complex_normal(np.random.default_rng(0), nodes, 5, count)

    def at_antenna(n, prefix):
        return sum(
            over_the_air(sent[k] * np.exp(1j * phases[k]), up[:, k, n], prefix, delays[k])
            for k in range(nodes)
        )

    expected = np.einsum("mkn,ksm->nsm", stacked(link, "uplink"), sent)
    np.testing.assert_allclose([at_antenna(n, prefix) for n in range(2)], expected, atol=1e-12)
    assert abs(at_antenna(0, prefix=2) - expected[0]).max() > 0.01
    heard = [
        sum(over_the_air(sent[n], down[:, k, n], prefix) for n in range(2)) for k in range(nodes)
    ]
    expected = np.einsum("mkn,nsm->ksm", stacked(link, "downlink").conj(), sent[:2])
    np.testing.assert_allclose(heard, expected, atol=1e-12)


def test_echoes_longer_than_a_symbol_still_count():
    model, radio = Multipath(5.0), Radio(num_subcarriers=4)
    taps, _ = model.taps(3, 4, 0, 1, radio.band)
    expected = np.tensordot(radio.band.response(np.arange(len(taps))), taps, 1)
    np.testing.assert_allclose(stacked(draw_conditions(radio, model, 3, 0, 1), "uplink"), expected)


@pytest.mark.parametrize("spread", [0, 1e-4, 0.03, 0.3, 2, 55.5, 1000])
def test_the_profile_has_the_stated_spread(spread):
    powers = delay_profile(spread)
    variance = np.cov(np.arange(len(powers)), aweights=powers, ddof=0)
    assert (powers.sum(), np.sqrt(variance)) == pytest.approx((1, spread))


def test_subcarriers_decorrelate_as_an_exponential_profile_predicts():
    radio = Radio(8, num_subcarriers=64, bandwidth_hz=20e6)
    link = draw_conditions(radio, Multipath(delay_spread_ns=200, **UNIT), 500, 0, 1)
    h, q = stacked(link, "uplink"), stacked(link, "downlink")
    for apart in (0, 1, 3, 8):
        expected = 1 / np.hypot(1, 2 * np.pi * apart * 20e6 / 64 * 200e-9)
        assert abs(np.mean(h * np.roll(h, apart, 0).conj())) == pytest.approx(expected, abs=0.02)
    assert abs(np.mean(h * q)) < 0.02


def test_taps_follow_the_correlation_in_any_order_of_rounds():
    radio, options = Radio(8, num_subcarriers=4), {"correlation": 0.8, "reciprocal": True, **UNIT}
    model = Multipath(**options)
    third, second = (draw_conditions(radio, model, 500, 0, r) for r in (3, 2))
    h = stacked(second, "uplink")
    assert np.mean(stacked(third, "uplink") * h.conj()) == pytest.approx(0.8, abs=0.03)
    assert (
        stacked(draw_conditions(radio, Multipath(**options), 500, 0, 2), "downlink") == h.conj()
    ).all()


def test_each_fading_subcarrier_has_its_own_estimation_error():
    link = draw_conditions(
        Radio(20, num_subcarriers=2, csi_error=0.2), Multipath(**UNIT), 400, 0, 1
    )
    error = stacked(link, "uplink_estimate") - stacked(link, "uplink")
    assert np.mean(abs(error) ** 2) == pytest.approx(0.2, rel=0.03)
    assert abs(np.mean(error[0] * error[1].conj())) < 0.01


def test_estimates_miss_the_offsets_which_shrink_the_sum_by_their_closed_form():
    radio = Radio(1, num_subcarriers=8, timing_offset_samples=1.5, phase_error_deg=30)
    link = draw_conditions(radio, Rician(), 20_000, 0, 1)
    assert (stacked(link, "uplink_estimate") == Rician().draw(20_000, 1, 0, 1).uplink).all()
    arriving = (stacked(link, "uplink") / stacked(link, "uplink_estimate")).mean(axis=(1, 2))
    turns = 1.5 * (np.arange(8) - 4) / 8
    expected = np.exp(-(np.radians(30) ** 2) / 2 - 1j * np.pi * turns) * np.sinc(turns)
    np.testing.assert_allclose(arriving, expected, atol=0.015)


def test_the_prefix_costs_time_and_energy():
    radio = Radio(bandwidth_hz=1000, num_subcarriers=64, cyclic_prefix_samples=16)
    assert radio.seconds_and_joules(4000, 8000) == pytest.approx((5, 10))


def test_a_digital_link_has_the_mean_of_its_subcarriers_rates():
    link = draw_conditions(Radio(1, num_subcarriers=8), Multipath(), 3, 0, 1)
    up, down = (abs(stacked(link, name)[..., 0]) ** 2 / 1e-5 for name in ("uplink", "downlink"))
    assert upload_rates(link) == pytest.approx(np.log2(1 + up).mean(0))
    slowest = np.log2(1 + 10 * down).sum(0).min()
    assert broadcast_rate(link, "sca") == pytest.approx(slowest / 8)


def test_a_file_gives_each_subcarrier_its_entry(tmp_path):
    up, down = complex_normal(np.random.default_rng(0), 2, 2, 8, 4, 3)
    down[1, 0, 2] = 0
    np.savez(file := tmp_path / "h.npz", H=up, G=down)

    def link(count, pick, downlink_pick=None):
        axes = (f"round,subcarrier{p},antenna,node" for p in (pick, downlink_pick or pick))
        model = FromFile(
            str(file), "H", next(axes), downlink_variable="G", downlink_axes=next(axes)
        )
        check_link(radio := Radio(num_subcarriers=count), model, 3, 0, 2)
        return draw_conditions(radio, model, 3, 0, 2)

    odd = link(4, "[1::2]")
    assert (stacked(odd, "uplink") == up[1, 1::2].swapaxes(1, 2)).all()
    assert (stacked(odd, "downlink") == down[1, 1::2].swapaxes(1, 2).conj()).all()
    gain = np.mean(abs(up[:, 1::2]) ** 2, axis=(0, 1, 2))
    np.testing.assert_allclose(stacked(odd, "uplink_path_gain"), [gain] * 4)
    assert (stacked(link(5, "[3]"), "uplink") == up[1, 3].T).all()
    for count in (1, 4, 16):
        with pytest.raises(InputError, match=f"8 subcarriers, but `num_subcarriers` is {count}"):
            link(count, "")
    with pytest.raises(InputError, match="has 4 subcarriers, but the downlink"):
        link(4, "[:4]", "[:2]")
    down[1, 5, :, 2] = 0
    np.savez(file, H=up, G=down)
    with pytest.raises(InputError, match=r"node 2 .* all zero on subcarrier 5 in round 2"):
        link(8, "")


def test_an_export_replays_subcarriers_and_their_errors_bit_for_bit(tmp_path):
    radio = Radio(num_subcarriers=6, csi_error=0.1, timing_offset_samples=1)
    export_channels(Multipath(), tmp_path / "h.npz", 3, 4, 7, 2, radio)
    run, replay = (
        draw_conditions(radio, m, 3, 7, 2) for m in (Multipath(), FromFile(tmp_path / "h.npz"))
    )
    for name in ("uplink", "downlink", "uplink_estimate", "downlink_estimate", "positions"):
        assert (stacked(run, name) == stacked(replay, name)).all()


class Short(Rician):
    def draw_subcarriers(self, *arguments):
        return list(super().draw_subcarriers(*arguments)) * 2


class Notched(Rician):
    def draw_subcarriers(self, num_nodes, num_antennas, seed, round, band):
        link = np.ones((band.num_subcarriers, num_nodes, num_antennas))
        link[3, 1] = 0
        return Channels.per_subcarrier(link, link)


@pytest.mark.parametrize(
    ("radio", "model", "message"),
    [
        ({"num_subcarriers": 0}, Rician, "`num_subcarriers`"),
        ({"num_subcarriers": 10**9}, Rician, "`num_subcarriers`"),
        ({"num_subcarriers": 60_000, "num_antennas": 9000}, Rician, "times `num_subcarriers`"),
        ({"num_subcarriers": 1, "timing_offset_samples": 1}, Rician, "needs `num_subcarriers`"),
        ({"timing_offset_samples": 5, "cyclic_prefix_samples": 4}, Rician, "lies outside"),
        ({"cyclic_prefix_samples": 17}, Rician, "longer than a symbol"),
        ({"phase_error_deg": -1}, Rician, "`phase_error_deg`"),
        ({"cyclic_prefix_samples": 14, "timing_offset_samples": 2}, Multipath, "13 samples late"),
        ({"bandwidth_hz": None}, lambda: Multipath(delay_spread_ns=100), "needs `bandwidth_hz`"),
        ({"bandwidth_hz": None, "cyclic_prefix_samples": 4}, Rician, "needs `bandwidth_hz`"),
        ({"num_subcarriers": 1}, lambda: Multipath(3), "`delay_spread_samples` 3 needs `num_sub"),
        ({"num_subcarriers": 1}, lambda: Multipath(None, 50), "`delay_spread_ns` 50 needs `num_s"),
        ({"bandwidth_hz": 1e9}, lambda: Multipath(delay_spread_ns=1e9), "in samples"),
        ({}, lambda: Multipath(1, 100), "give only one"),
        ({}, Short, "each of the 16 subcarriers"),
        ({}, Notched, "node 1 is all zero on subcarrier 3"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(radio, model, message):
    with pytest.raises(InputError, match=message):
        check_link(Radio(**{"num_subcarriers": 16, "bandwidth_hz": 1e6} | radio), model(), 2, 0, 1)
