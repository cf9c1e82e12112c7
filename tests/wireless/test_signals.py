import numpy as np
import pytest
import torch
from airfl_lightning.wireless.signals import Symbols, send

from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless import Radio, Rayleigh, Transceivers
from airfl_lightning.wireless.link import draw_link
from airfl_lightning.wireless.transceivers import expected_error, expected_server_power

K, N = 5, 3
AMPLITUDES = np.linspace(0.5, 1.5, K)


def arbitrary_system(noise_dbw):
    """A full-rank design that aligns nothing."""
    rng = np.random.default_rng(1)
    radio = Radio(N, server_noise_dbw=noise_dbw, node_noise_dbw=list(noise_dbw + np.arange(K)))
    link = draw_link(radio, Rayleigh(reference_loss_db=0, path_loss_exponent=0), K, 0, 1)
    design = Transceivers(
        complex_normal(rng, K),
        complex_normal(rng, N, N),
        complex_normal(rng, K),
        rng.normal(size=K),
    )
    return link, design


def correlated_entries(d):
    rng = np.random.default_rng(2)
    entries = rng.normal(size=(K, d)) + rng.normal(size=d)
    return (entries - entries.mean(1, keepdims=True)) / entries.std(1, keepdims=True)


def transmit(entries, link, design, packed=False):
    symbols = Symbols(entries, NodeShard(K), packed, N)
    return send(symbols, design, link, amplitudes=AMPLITUDES, global_mean=0.7, seed=0, round=1)


@pytest.mark.parametrize(("packed", "d"), [(False, 9), (True, 8), (True, 9)])
def test_noiseless_signals_follow_a_plain_loop(packed, d):
    link, design = arbitrary_system(-np.inf)
    entries = correlated_entries(d)
    padded = np.pad(entries, ((0, 0), (0, d % 2)))
    s = (padded[:, ::2] + 1j * padded[:, 1::2]) / np.sqrt(2) if packed else entries
    h, q = link.channels.uplink, link.channels.downlink
    wanted = np.zeros((K, d + 1))
    for k in range(K):
        for t in range(s.shape[1]):
            y = sum(h[j] * design.transmit[j] * s[j, t] for j in range(K))
            r = design.receive[k] * np.vdot(q[k], design.forward @ y)
            if packed:
                wanted[k, 2 * t : 2 * t + 2] = np.sqrt(2) * r.real, np.sqrt(2) * r.imag
            else:
                wanted[k, t] = r.real
    received = torch.tensor(entries)
    measured = transmit(received, link, design, packed)
    np.testing.assert_allclose(received, wanted[:, :d] + design.offsets[:, None])
    bias = expected_error(design, link, measured.moments.numpy(), 0.7).total
    np.testing.assert_allclose(measured.squared_error, bias)


def test_expected_error_is_the_formula_with_the_full_correlation_matrix():
    link, design = arbitrary_system(3.0)
    entries = correlated_entries(120_001)  # More than two chunks.
    measured = transmit(torch.tensor(entries), link, design)
    expected = expected_error(design, link, measured.moments.numpy(), 0.7)

    h, q = link.channels.uplink, link.channels.downlink
    correlation = entries @ entries.T / entries.shape[1]
    for k in range(K):
        path = design.receive[k] * q[k].conj() @ design.forward
        r = path @ h.T * design.transmit - AMPLITUDES
        bias = (r.conj() @ correlation @ r).real + (design.offsets[k] - 0.7) ** 2
        assert expected.bias[k] == pytest.approx(bias)
        assert expected.uplink[k] == pytest.approx(10**0.3 * np.vdot(path, path).real)
        assert expected.downlink[k] == pytest.approx(
            10 ** (0.3 + k / 10) * abs(design.receive[k]) ** 2
        )
    np.testing.assert_allclose(measured.squared_error, expected.total, rtol=0.02)
    np.testing.assert_allclose(measured.node_power, abs(design.transmit) ** 2)
    power = expected_server_power(design, link, measured.moments.numpy())
    assert float(measured.server_power) == pytest.approx(power, rel=0.02)


@pytest.mark.parametrize("packed", [False, True])
def test_every_signal_is_made_on_the_gradients_device(packed, one_device):
    link, design = arbitrary_system(0.0)
    design = Transceivers(**vars(design) | {"server_combiner": np.ones(N, complex)})
    with one_device("meta"):
        measured = transmit(torch.empty(K, 11, device="meta"), link, design, packed)
    assert {value.device.type for value in vars(measured).values()} == {"meta"}
