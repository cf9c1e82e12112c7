"""Top-k, the vote and the energy queue, which users copy: each against a plain NumPy loop."""

import ast
import inspect
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from airfl_lightning.aggregation import Scheme, check_contract
from airfl_lightning.aggregation.codecs.top_k import TopK
from airfl_lightning.aggregation.servers.vote import Vote
from airfl_lightning.core.turns import run_ranks
from airfl_lightning.wireless import EnergyBudget, Radio, Rayleigh, Rician

NODES, ROUNDS = 5, 8
SIZES = np.arange(1.0, NODES + 1)
WEIGHTS = SIZES / SIZES.sum()
GRADIENTS = np.random.default_rng(0).normal(0.2, 1, (ROUNDS, NODES, 60))
NOISELESS = Radio(1, server_noise_dbw=-np.inf, node_noise_dbw=-np.inf)
EXAMPLES = {"codec": TopK, "server": Vote, "design": EnergyBudget}


def simulate(make, ranks_before, ranks_after):
    """Every round's estimates. With `ranks_after`, it is resumed half-way on that many."""
    half = ROUNDS // 2 if ranks_after else ROUNDS

    def run(scheme, rounds, shard):
        local = torch.tensor(GRADIENTS[:, shard.rows])
        return np.array([scheme(local[r], r + 1, SIZES, shard=shard).estimates for r in rounds])

    def start(shard):
        scheme, file = make(), io.BytesIO()
        estimates = run(scheme, range(half), shard)
        torch.save(scheme.run_state.save(scheme, shard), file)
        return estimates, torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    def finish(shard):
        scheme = make()
        scheme.run_state.load(scheme, list(parts), shard, torch.device("cpu"))
        return run(scheme, range(half, ROUNDS), shard)

    first, parts = zip(*run_ranks(start, NODES, ranks_before), strict=True)
    launches = [first, run_ranks(finish, NODES, ranks_after)] if ranks_after else [first]
    return np.concatenate([np.concatenate(ranks, axis=1) for ranks in launches])


def top_k_loop():
    memory = np.zeros_like(GRADIENTS[0])
    for gradients in GRADIENTS:
        mean = np.zeros(60)
        for node in range(NODES):
            memory[node] += gradients[node]
            for entry in np.argsort(-abs(memory[node]))[:6]:
                mean[entry] += WEIGHTS[node] * memory[node, entry]
                memory[node, entry] = 0
        yield mean


def vote_loop():
    for gradients in GRADIENTS:
        yield np.array([1 if SIZES @ np.sign(column) > 0 else -1 for column in gradients.T])


def energy_loop(budget=0.1, tradeoff=2):
    queue, skipped = np.zeros(NODES), 0
    for round, gradients in enumerate(GRADIENTS, start=1):
        gains = abs(Rician().draw(NODES, 1, 0, round).uplink[:, 0]) ** 2
        need = (WEIGHTS * gradients.std(axis=1)) ** 2 / gains
        total, weight = np.zeros(60), 0
        for node, power in enumerate(need / need.max()):
            if queue[node] * power <= tradeoff * budget**2:
                total, weight = total + WEIGHTS[node] * gradients[node], weight + WEIGHTS[node]
                queue[node] += power
            else:
                skipped += 1
            queue[node] = max(queue[node] - budget, 0)
        yield total / (weight or 1)
    assert 5 < skipped < 35


CASES = {
    "topk": (lambda: Scheme("topk", radio=NOISELESS), top_k_loop),
    "vote": (lambda: Scheme("sign", "analog", "vote", "one_bit", radio=NOISELESS), vote_loop),
    "energy": (lambda: Scheme(design=EnergyBudget(0.1, 2), radio=NOISELESS), energy_loop),
}


@pytest.mark.parametrize("ranks", [(1, None), (1, 1), (2, None), (2, 1), (1, 2)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_matches_a_plain_loop_also_resumed_and_sharded(case, ranks):
    make, loop = CASES[case]
    wanted = np.repeat(np.array(list(loop()))[:, None], NODES, axis=1)
    np.testing.assert_allclose(simulate(make, *ranks), wanted, atol=1e-9)


@pytest.mark.parametrize("kind", EXAMPLES.values())
def test_is_short_public_and_keeps_the_contract(kind):
    check_contract(kind)
    tree = ast.parse(Path(inspect.getfile(kind)).read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef) and ast.get_docstring(node):
            del node.body[0]
    code = [line for line in ast.unparse(tree).splitlines() if line.strip()]
    assert len(code) <= 25
    assert not any("import" in line and (" _" in line or "._" in line) for line in code)


@pytest.mark.slow
def test_every_node_keeps_to_its_energy_budget():
    budget, tradeoff, rounds = 0.05, 5, 200
    spent = {}
    for name, design in {"free": None, "limited": EnergyBudget(budget, tradeoff)}.items():
        scheme = Scheme(design=design, radio=Radio(1, dropout=0.1), channel=Rayleigh())
        results = [scheme(torch.tensor(GRADIENTS[0]), r) for r in range(1, rounds + 1)]
        spent[name] = np.mean([result.per_node["power_w"] for result in results], axis=0)
    assert spent["free"].min() > 3 * budget
    assert spent["limited"].max() <= budget + (tradeoff * budget + 1) / rounds
    assert spent["limited"].min() > 0.7 * budget


@pytest.mark.slow
def test_copies_resume_on_real_ranks_as_the_originals_run(tiny_npz, tmp_path):
    from airfl_lightning.run import train

    base = {"data.dataset": tiny_npz, "data.num_nodes": NODES, "trainer.precision": "64-true"}
    base |= {"downlink": "one_bit", "rounds": 6}
    named = {"codec": "topk", "server": "vote", "design": "EnergyBudget"}
    copies = {
        role: f"{shutil.copy(inspect.getfile(kind), tmp_path)}:{kind.__name__}"
        for role, kind in EXAMPLES.items()
    }
    train(base, named, {"out": tmp_path / "whole"})
    train(base, copies, {"out": tmp_path / "parts", "rounds": 3, "trainer.devices": 2})
    train({"out": tmp_path / "parts", "resume": True, "rounds": 6, "trainer.devices": 1})
    whole, parts = (pd.read_csv(tmp_path / name / "metrics.csv") for name in ("whole", "parts"))
    pd.testing.assert_frame_equal(whole, parts, rtol=1e-6, atol=1e-7)
    assert whole.senders.min() < NODES
