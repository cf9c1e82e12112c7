from dataclasses import replace

import numpy as np
import pytest
import torch

from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless import Radio, Rayleigh, Transceivers
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.antennas import Antennas
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import draw_conditions
from airfl_lightning.wireless.symbols import Symbols

K, N = 5, 3
AMPLITUDES = np.linspace(0.5, 1.5, K)


def arbitrary_system(noise_dbw, server_power_dbw=60):
    """A full-rank design that aligns nothing."""
    rng = np.random.default_rng(1)
    radio = Radio(
        N,
        server_power_dbw=server_power_dbw,
        server_noise_dbw=noise_dbw,
        node_noise_dbw=list(noise_dbw + np.arange(K)),
    )
    link = draw_conditions(radio, Rayleigh(reference_loss_db=0, path_loss_exponent=0), K, 0, 1)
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
    """What the nodes hear in place of their entries, and the ledger."""
    truth = entries.new_tensor(AMPLITUDES) @ entries + 0.7
    air = Air(link, NodeShard(K), seed=0, round=1, pack=packed).for_link(truth)
    symbols = Symbols(entries, air.shard, packed, N)
    return Antennas(air, symbols, design, Context()).relay(), air.ledger


@pytest.mark.parametrize(("packed", "d"), [(False, 9), (True, 8), (True, 9)])
def test_noiseless_signals_follow_a_plain_loop(packed, d):
    link, design = arbitrary_system(-np.inf)
    entries = correlated_entries(d)
    padded = np.pad(entries, ((0, 0), (0, d % 2)))
    s = (padded[:, ::2] + 1j * padded[:, 1::2]) / np.sqrt(2) if packed else entries
    h, q = link.oracle.channels.uplink, link.oracle.channels.downlink
    wanted = np.zeros((K, d + 1))
    for k in range(K):
        for t in range(s.shape[1]):
            y = sum(h[j] * design.transmit[j] * s[j, t] for j in range(K))
            r = design.receive[k] * np.vdot(q[k], design.forward @ y)
            if packed:
                wanted[k, 2 * t : 2 * t + 2] = np.sqrt(2) * r.real, np.sqrt(2) * r.imag
            else:
                wanted[k, t] = r.real
    heard, _ = transmit(torch.tensor(entries), link, design, packed)
    np.testing.assert_allclose(heard.values, wanted[:, :d] + design.offsets[:, None])
    np.testing.assert_allclose(heard.measured, heard.error.total)


def test_expected_error_is_the_formula_with_the_full_correlation_matrix():
    link, design = arbitrary_system(3.0)
    entries = correlated_entries(120_001)  # More than two chunks.
    heard, ledger = transmit(torch.tensor(entries), link, design)
    expected = heard.error

    h, q = link.oracle.channels.uplink, link.oracle.channels.downlink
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
    np.testing.assert_allclose(heard.measured, expected.total, rtol=0.02)
    np.testing.assert_allclose(ledger.node_power, abs(design.transmit) ** 2)
    mix = design.forward @ h.T * design.transmit
    power = np.trace(mix @ correlation @ mix.conj().T).real
    power += 10**0.3 * np.sum(abs(design.forward) ** 2)
    assert ledger.server_power == pytest.approx(power, rel=0.02)
    weaker, _ = arbitrary_system(3.0, 10 * np.log10(0.99 * power))
    with pytest.raises(SimulationError, match=f"the server send {power:.4g} W"):
        transmit(torch.tensor(entries), weaker, design)


@pytest.mark.parametrize("packed", [False, True])
def test_every_signal_is_made_on_the_gradients_device(packed, one_device, monkeypatch):
    link, design = arbitrary_system(0.0)
    design = replace(design, server_combiner=np.ones(N, complex))
    # The meta device holds no numbers to bring to the CPU.
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: torch.zeros_like(tensor, device="cpu"))
    monkeypatch.setattr(torch.Tensor, "__float__", lambda tensor: 0.0)
    with one_device("meta"):
        heard, _ = transmit(torch.empty(K, 11, device="meta"), link, design, packed)
    assert all(made.is_meta for made in (heard.values, heard.measured, heard.server_estimate))


@pytest.mark.parametrize("packed", [False, True])
def test_the_power_of_a_mix_covers_every_block_of_a_long_vector(packed):
    rng = np.random.default_rng(2)
    entries, factors = rng.normal(size=(K, 70_001)), complex_normal(rng, K)
    padded = np.pad(entries, ((0, 0), (0, 1)))
    sent = (padded[:, 0::2] + 1j * padded[:, 1::2]) / np.sqrt(2) if packed else entries
    symbols = Symbols(torch.from_numpy(entries), NodeShard(K), packed, N)
    assert symbols.mean_square(factors) == pytest.approx(np.mean(abs(factors @ sent) ** 2), 1e-12)
