"""The low-rank codecs against plain NumPy loops, and against gradients of a known rank."""

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    Codec,
    LowRank,
    PowerSGD,
    Scheme,
    audit,
    check_contract,
)
from airfl_lightning.aggregation.codecs import PowerIteration, TwoSidedSketch, factors
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio
from tests.aggregation.test_baselines import Fixed, decibels, normal

SIZES = np.array([1.0, 4, 2])
WEIGHTS = SIZES / SIZES.sum()
LAYOUT = (("conv", (8, 2, 3, 3)), ("bias", (8,)), ("tall", (20, 9)), ("scale", ()))
CODECS = {
    "sketch": TwoSidedSketch,
    "square sketch": lambda **options: TwoSidedSketch(extra=0, **options),
    "power": PowerIteration,
    "alternating": lambda **options: PowerIteration(alternate=True, **options),
}


def exact(codec):
    return Scheme(codec, "ideal", None, "ideal")


def matrices(vector):
    """The layout's two matrices, each with its short side first."""
    return vector[:144].reshape(8, 18), vector[152:332].reshape(20, 9).T


def orth(columns):
    return np.linalg.qr(columns)[0]


def loop_of_sketch(owed, q, u, rank):
    p = [(np.eye(len(u)) - u @ u.T) @ m @ q for m in owed]
    r = [m.T @ u for m in owed]
    sent = [u @ r_k.T + p_k @ q.T for p_k, r_k in zip(p, r, strict=True)]
    p, r = np.tensordot(WEIGHTS, p, 1), np.tensordot(WEIGHTS, r, 1)
    u = np.linalg.svd(p + u @ r.T @ q)[0][:, :rank]
    return sent, orth(np.hstack([r, q]))[:, : q.shape[1]], u


def loop_of_power_iteration(owed, q, _, rank):
    u = orth(sum(weight * m @ q for weight, m in zip(WEIGHTS, owed, strict=True)))
    r = [m.T @ u for m in owed]
    return [u @ r_k.T for r_k in r], orth(np.tensordot(WEIGHTS, r, 1)), u


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize(("name", "rank"), [("sketch", 1), ("square sketch", 2), ("power", 2)])
def test_a_plain_loop_gives_the_same(name, rank, memory, monkeypatch):
    monkeypatch.setattr(factors, "_NUDGE", 1e-12)
    scheme = exact(CODECS[name](rank=rank, memory=memory))
    loop = loop_of_power_iteration if name == "power" else loop_of_sketch
    scheme(torch.zeros(3, 333).double(), 1, SIZES, layout=LAYOUT)
    held = scheme.run_state.memory.states["codec"]["bases"]
    held = [held[i] if name != "power" else (held[i], held[i]) for i in (0, 2)]
    bases, errors = [(q.numpy().T, u.numpy().T) for u, q in held], [0, 0]
    for round, gradients in enumerate(normal(5, 3, 333), start=2):
        found = scheme(gradients, round, SIZES, layout=LAYOUT).estimates[1].numpy()
        for index in (0, 1):
            owed = np.array([matrices(row)[index] for row in gradients.numpy()]) + errors[index]
            sent, *bases[index] = loop(owed, *bases[index], rank)
            errors[index] = memory * (owed - sent)
            wanted = np.tensordot(WEIGHTS, sent, 1)
            np.testing.assert_allclose(matrices(found)[index], wanted, atol=1e-6)
        whole = [*range(144, 152), 332]
        np.testing.assert_allclose(found[whole], WEIGHTS @ gradients.numpy()[:, whole], atol=1e-9)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("name", CODECS)
def test_a_mean_of_that_rank_is_recovered_once_the_bases_have_settled(name, rank):
    left, right, apart = normal(20, 33)[:, :rank], normal(20, 33)[:rank, 3:], normal(600)
    mean = (left @ right).flatten()
    scheme, layout = exact(CODECS[name](rank=rank, memory=False)), (("weight", (20, 30)),)
    gradients = torch.stack([mean + apart, mean - apart])
    found = [scheme(gradients, round, layout=layout).estimates[0] for round in (1, 2, 3)]
    torch.testing.assert_close(found[-1], mean, atol=1e-4, rtol=0)
    assert name == "power" or (found[0] - mean).abs().max() > 0.1


@pytest.mark.parametrize("name", CODECS)
def test_a_gradient_that_the_bases_miss_wholly_is_found_and_made_up(name):
    scheme, total = exact(CODECS[name]()), 0
    for round in range(1, 21):
        gradient = torch.zeros(10, 12)
        gradient[(0, 0) if round <= 10 else (5, 7)] = 1
        total += scheme(gradient.view(1, -1), round, layout=(("w", (10, 12)),)).estimates
    wanted = torch.zeros(10, 12)
    wanted[0, 0] = wanted[5, 7] = 10
    torch.testing.assert_close(total.view(10, 12), wanted, atol=0.2, rtol=0)


@pytest.mark.parametrize("preset", [LowRank, PowerSGD])
@pytest.mark.parametrize("uplink", [{}, {"uplink": "analog"}])
def test_a_node_that_drops_out_keeps_its_gradient(preset, uplink):
    radio = Radio(2, server_noise_dbw=-250, dropout=0.4)
    scheme, total = preset(radio).configure(downlink="ideal", **uplink), 0
    gradients = normal(6, 3, 333)
    for round, values in enumerate(gradients, start=1):
        total += scheme(values, round, SIZES, layout=LAYOUT).estimates[0].numpy()
    assert not all(scheme.link(3, round).available.all() for round in range(1, 7))
    kept = scheme.run_state.memory.node_states["codec"]["error"]
    np.testing.assert_allclose(total, WEIGHTS @ (gradients.sum(dim=0) - kept).numpy(), atol=1e-5)


@pytest.mark.parametrize(
    ("preset", "options", "entries"),
    [
        (LowRank, {}, (18 + 3 * 8) + (20 + 3 * 9) + 9),
        (LowRank, {"rank": 2, "extra": 0}, 2 * (18 + 8) + 2 * (20 + 9) + 9),
        (LowRank, {"rank": 5}, 144 + (5 * 20 + 7 * 9) + 9),
        (PowerSGD, {"rank": 2}, 2 * (18 + 8) + 2 * (20 + 9) + 9),
        (PowerSGD, {"alternate": True}, 8 + 9 + 9),
    ],
)
def test_airtime_by_hand(preset, options, entries):
    # The downlink carries log2(1 + 3) = 2 bits in a channel use, and an entry has 4.
    radio = Radio(1, server_power_dbw=decibels(3), node_noise_dbw=0)
    metrics = preset(radio, channel=Fixed(), **options)(normal(3, 333), 1, layout=LAYOUT).metrics
    assert metrics["uplink_channel_uses"] == entries
    assert metrics["downlink_channel_uses"] == pytest.approx(2 * entries)


def test_shared_power_gives_the_least_squared_error():
    sizes, levels = np.array([3000, 1000]), np.array([1, 30])
    gradient = normal(1, 4000) * torch.tensor(levels.repeat(sizes))
    layout = tuple((str(size), (size,)) for size in sizes)

    def error(share_power):
        codec = TwoSidedSketch(share_power=share_power)
        radio = Radio(1, server_noise_dbw=-40)
        scheme = Scheme(codec, "analog", None, "ideal", radio=radio, channel=Fixed())
        return [scheme(gradient, r, layout=layout).metrics["gradient_mse"] for r in (1, 2)][-1]

    # By Cauchy and Schwarz, no other shares do better.
    least = (sizes @ levels) ** 2 / (sizes.sum() * sizes @ levels**2)
    assert error(True) / error(False) == pytest.approx(least, rel=0.1)


@pytest.mark.parametrize("downlink", ["relay", "analog", "one_bit"])
@pytest.mark.parametrize("codec", ["lowrank", "powersgd"])
def test_nodes_that_would_hear_unlike_sums_are_refused(codec, downlink):
    with pytest.raises(InputError, match="digital or ideal"):
        Scheme(codec, downlink=downlink)


def test_an_uplink_that_would_remember_old_factors_is_refused():
    with pytest.raises(InputError, match="ErrorMemoryUplink"):
        Scheme("lowrank", "error_memory", None, "digital")


@pytest.mark.parametrize("options", [{"rank": 0}, {"extra": -1}, {"bits": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        LowRank(**options)


def test_the_contract_gives_a_codec_a_matrix():
    seen = []

    class Looking(Codec):
        def encode(self, values, context):
            seen.append([len(shape) for _, shape in context.layout])
            return values

    check_contract(Looking, rounds=2, size=21)
    assert seen[0] == [2, 1]


def test_a_cohort_pays_for_the_bases_and_a_node_keeps_its_memory_while_away():
    radio = Radio(1, server_power_dbw=decibels(3), node_noise_dbw=0, server_noise_dbw=-250)

    class Watched(TwoSidedSketch):
        def decode(self, values, context):
            kept.update(zip(context.ids, context.node_state["error"].clone(), strict=True))
            return super().decode(values, context)

    scheme = LowRank(radio, channel=Fixed()).configure(codecs=Watched(share_power=False))
    scheme.serve_cohorts(6)
    gradients, total, kept, uses = normal(3, 2, 333), 0, {}, []
    for round, ids in enumerate([[0, 1], [2, 3], [0, 3]], start=1):
        result = scheme(gradients[round - 1], round, ids=ids, layout=LAYOUT)
        total += result.estimates[0]
        uses.append(result.metrics["downlink_channel_uses"])
    torch.testing.assert_close(2 * total + sum(kept.values()), gradients.sum(dim=(0, 1)))
    bases = (8 + 3 * 18) + (9 + 3 * 20)
    assert uses == pytest.approx([0, 32 * bases / 2, 32 * bases / 2])


@pytest.mark.slow
@pytest.mark.parametrize("name", CODECS)
def test_contract_and_audit_with_every_impairment(name):
    radio = Radio(2, 20, 10, dropout=0.3, num_subcarriers=3, pilots=8, control_bits=12)
    scheme = LowRank(radio, pack=True).configure(codecs=CODECS[name](rank=2))
    check_contract(scheme, rounds=4)
    assert audit(scheme, rounds=3) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [
        {"aggregator": "LowRank", "aggregator.reports": False},
        {"aggregator": "PowerSGD", "sampler": "uniform", "sampler.size": 3},
    ],
)
def test_a_cnn_learns_with_local_steps(choice, tmp_path):
    from airfl_lightning.run import train

    options = {"data.dataset": "mnist-sample", "data.partition": "iid", "data.num_nodes": 4}
    options |= {"model.network": "cnn", "model.local_steps": 3, "data.batch_size": 16}
    options |= {"radio.server_noise_dbw": -80, "model.lr": 0.1, **choice}
    options |= {"rounds": 25, "test_every": 25}
    assert train(options, {"out": tmp_path / "run"}, quiet=True).metrics.accuracy.iloc[-1] > 0.5


def test_an_ideal_downlink_hands_a_cohort_the_bases_free():
    scheme = Scheme("lowrank", downlink="ideal")
    scheme.serve_cohorts(6)
    for round in (1, 2):
        result = scheme(normal(2, 333), round, ids=[0, round], layout=LAYOUT)
    assert result.metrics["downlink_channel_uses"] == 0


def test_without_a_memory_the_others_stand_in_for_a_node_that_drops_out():
    scheme = LowRank(Radio(2, server_noise_dbw=-250, dropout=0.4), memory=False)
    rows = normal(1, 5).expand(20, -1)
    result = scheme.configure(downlink="ideal")(rows, 1)
    assert result.metrics["senders"] < 20
    torch.testing.assert_close(result.estimates, rows)
