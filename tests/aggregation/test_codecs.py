"""The compressing codecs against closed forms, and the airtime that they are charged."""

import math

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import CODECS, Compressed, Scheme, check_contract
from airfl_lightning.aggregation.codecs import MessagePassing, Projection, RandomK, Sign, TopK
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio

NOISELESS = Radio(2, server_noise_dbw=-np.inf, node_noise_dbw=-np.inf)


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def lossless(codec):
    return Scheme(codec, "ideal", None, "ideal")


def sparse(nodes, size, count):
    rows, rng = normal(nodes, size), np.random.default_rng(1)
    for row in rows:
        row[rng.permutation(size)[count:]] = 0
    return rows


@pytest.mark.parametrize("codec", [RandomK(0.2), Projection(0.2)])
def test_random_compression_has_no_bias_and_the_stated_error(codec):
    gradients, scheme = normal(3, 205) + 1, lossless(codec)
    mean = gradients.mean(dim=0)
    errors = torch.stack([scheme(gradients, r).estimates[0] - mean for r in range(1, 201)])
    wanted = (5 - 1) * float(mean.square().mean())
    assert float(errors.square().mean()) == pytest.approx(wanted, rel=0.04)
    assert float(errors.mean(dim=0).square().mean()) == pytest.approx(wanted / 200, rel=0.3)


@pytest.mark.parametrize("kind", [TopK, RandomK, Sign, Projection])
def test_what_is_sent_and_remembered_is_what_was_computed(kind):
    gradients, scheme = normal(12, 3, 50), lossless(kind(memory=True))
    sent = sum(scheme(rows, r).estimates[0] for r, rows in enumerate(gradients, start=1))
    remembered = scheme.run_state.memory.node_states["codec"]["error"].mean(dim=0)
    assert remembered.abs().mean() > 0.1
    torch.testing.assert_close(sent + remembered, gradients.sum(dim=0).mean(dim=0))


def test_top_k_and_signs_lose_what_theory_says_of_normal_entries():
    gradients, edge = normal(1, 100_000), 1.644854  # A tenth lies beyond.
    kept = 0.1 + 2 * edge * math.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi)
    for codec, wanted in ((TopK(0.1), 1 - kept), (Sign(memory=True), 1 - 2 / math.pi)):
        found = lossless(codec)(gradients, 1).metrics["gradient_mse"]
        assert found == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize("shrink", [False, True])
def test_compressed_recovers_a_sparse_sum_exactly_without_noise(shrink):
    gradients = sparse(4, 4001, 20)
    result = Compressed(NOISELESS, fraction=20 / 4001, iterations=50, shrink=shrink)(gradients, 1)
    torch.testing.assert_close(result.estimates[2], gradients.mean(dim=0), atol=1e-8, rtol=0)


def test_message_passing_breaks_down_at_the_phase_transition():
    # Donoho and Tanner: from d / 4 measurements, up to 0.267 as many nonzeros.
    scheme = lossless(MessagePassing(0.25, iterations=150, shrink=True))
    below, above = (scheme(sparse(1, 8192, int(2048 * share)), 1) for share in (0.21, 0.33))
    assert below.metrics["gradient_mse"] < 1e-8
    assert above.metrics["gradient_mse"] > 1e-4


def test_message_passing_keeps_the_length_of_a_dense_step_unless_it_shrinks():
    gradient = normal(1, 20_000)
    whole, shrunk = (
        float((lossless(MessagePassing(shrink=shrink))(gradient, 1).estimates * gradient).mean())
        for shrink in (False, True)
    )
    assert whole == pytest.approx(1, abs=0.07)
    assert shrunk < 0.4


@pytest.mark.slow
def test_two_million_entries_need_no_matrix():
    gradients = sparse(1, 2**21, 2000).float()
    result = lossless(MessagePassing(iterations=6))(gradients, 1)
    assert result.metrics["gradient_mse"] < 1e-3 * float(gradients.square().mean())


@pytest.mark.parametrize(
    ("codec", "symbols"), [("topk", 400), ("sign", 400), ("randk", 40), ("projection", 100)]
)
def test_an_analog_link_pays_for_the_symbols_sent(codec, symbols):
    gradients = normal(3, 400)
    assert Scheme(codec)(gradients, 1).metrics["channel_uses"] == 2 * symbols
    assert Scheme(codec, downlink="analog")(gradients, 1).metrics["channel_uses"] == symbols + 400


@pytest.mark.parametrize(
    ("codecs", "bits"),
    [
        ("topk", 4 * 40 + math.log2(math.comb(400, 40))),
        (["topk", "sign"], 40 + math.log2(math.comb(400, 40))),
        ("randk", 4 * 40),
        ("sign", 400),
    ],
)
def test_a_digital_link_pays_for_values_and_positions(codecs, bits):
    plain, coded = (Scheme(c, "digital", None, "ideal")(normal(3, 400), 1) for c in ((), codecs))
    share = (coded.metrics["channel_uses"] - 400) / (plain.metrics["channel_uses"] - 400)  # Uplink.
    assert share == pytest.approx(bits / (4 * 400), rel=1e-3)


@pytest.mark.parametrize(
    "codec", [*CODECS.values(), *(kind(memory=True) for kind in (RandomK, Sign, Projection))]
)
@pytest.mark.slow
def test_contract(codec):
    check_contract(codec, rounds=4)


@pytest.mark.parametrize("make", [TopK, RandomK, Projection, MessagePassing, Compressed])
@pytest.mark.parametrize("share", [0, 1.5, math.nan])
def test_a_share_must_be_one(make, share):
    with pytest.raises(InputError, match=r"fraction|ratio"):
        make(fraction=share) if make is Compressed else make(share)
