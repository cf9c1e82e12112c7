"""Stages chosen by flags, and their state through kills, ranks and longer studies."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.turns import run_ranks
from airfl_lightning.options import parse_flags, read_config, resolve, to_yaml
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.run import train
from airfl_lightning.studies import draw_trial
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.wireless import Radio

EXAMPLES = Path(__file__).parents[2] / "examples"
THRESHOLD = f"{EXAMPLES}/my_scheme.py:Threshold"
LARGEST = f"{EXAMPLES}/largest_gradients.py:LargestGradients"
OWN = """
import numpy as np
import torch
from airfl_lightning.aggregation import Aggregate, Aggregator, Codec, Server
from airfl_lightning.wireless import Design


class Dither(Codec):
    def __init__(self, level: float = 0.01, bias: float = 0.0):
        self.level, self.bias = level, bias

    def encode(self, values, context):
        return values + self.level * context.normal(values)


class Smooth(Server):
    def update(self, estimate, context):
        context.state["mean"] = 0.5 * context.state.get("mean", 0) + estimate
        return context.state["mean"] + 0.01 * torch.randn_like(estimate)


class Queue(Design):
    def __init__(self):
        self.queue = np.zeros(5)

    def design(self, problem):
        senders = problem.available & (self.queue <= np.median(self.queue))
        self.queue = self.queue + senders * np.random.rand(5)
        problem.context.state["turns"] = problem.context.state.get("turns", 0) + senders
        problem.context.log("turns", problem.context.state["turns"])
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())

    def state_dict(self):
        return {"queue": self.queue}

    def load_state_dict(self, state):
        self.queue = state["queue"]


class Noisy(Aggregator):
    def aggregate(self, gradients):
        return Aggregate(gradients.values + torch.randn_like(gradients.values))


class OwnGenerator(Codec):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def encode(self, values, context):
        return values * self.rng.random()
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return f"{tmp_path}/own.py"


@pytest.fixture
def small(tiny_npz):
    return {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 6}


@pytest.fixture
def staged(small, own):
    stages = {"codec": [THRESHOLD, f"{own}:Dither"], "server": f"{own}:Smooth"}
    return small | stages | {"design": f"{own}:Queue", "downlink": "analog", "resync_every": 4}


def from_flags(*words):
    return resolve(*parse_flags(words))


def table(folder):
    return pd.read_csv(folder / "metrics.csv")


def test_a_flag_replaces_one_stage_of_the_preset():
    options = from_flags(
        *("--aggregator", "Digital", "--aggregator.bits", "2", "--uplink", "analog"),
        *("--design", "FadeAware", "--seed", "3"),
    )
    scheme, _ = build_aggregator(options)
    names = [type(part).__name__ for part in (scheme.uplink, scheme.design, scheme.downlink)]
    assert names == ["AnalogUplink", "FadeAware", "DigitalBroadcast"]
    assert (scheme.downlink.bits, scheme.seed) == (2, 3)


def test_a_run_fills_in_what_a_preset_leaves_open():
    for choice in ([f"{THRESHOLD}ed"], ["ErrorFree", "--uplink", "analog"]):
        flags = ("--seed", "3", "--radio.num_antennas", "2", "--design", "FadeAware")
        scheme, parts = build_aggregator(from_flags("--aggregator", *choice, *flags))
        assert (scheme.seed, scheme.radio) == (3, Radio(2))
        assert (scheme.design, scheme.channel) == (parts["design"], parts["channel"])


def test_options_go_to_the_codecs_that_have_them(own, tmp_path):
    listed = ("--codec", f"[{THRESHOLD}, {own}:Dither]")
    for flags, levels in (((), [1.0, 0.01]), (("--codec.level", "1.0"), [1.0, 1.0])):
        options = from_flags(*listed, *flags, "--codec.bias", "2")
        (tmp_path / "saved.yaml").write_text(to_yaml(options))
        assert resolve(read_config(tmp_path / "saved.yaml")) == options
        codecs = build_aggregator(options)[0].codecs
        assert ([codec.level for codec in codecs], codecs[1].bias) == (levels, 2)
    assert not build_aggregator(from_flags("--aggregator", f"{THRESHOLD}ed", "--codec", "none"))[
        0
    ].codecs
    assert from_flags("--codec", "null") == resolve()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--server OWN:Smooth", "--server Smooth cannot run under .*relay"),
        ("--uplink digital", "no signals to forward"),
        ("--uplink digital --downlink digital --design FadeAware", "--design would have no effect"),
        ("--uplink digital --downlink digital --aggregator.pack", "pack would have no effect"),
        ("--uplink ideal --downlink ideal --radio.num_antennas 2", "uses no radio"),
        ("--uplink ideal --downlink analog --radio.dropout 0.5", "dropout would have no effect"),
        ("--downlink ideal --radio.node_noise_dbm 0", "noise_dbm would have no effect"),
        ("--aggregator Digital --aggregator.bits 2 --uplink ideal --downlink ideal", "bits would"),
        ("--aggregator IdealDownlink --design UplinkOnly --design.beam equal", "beam would"),
        ("--aggregator OWN:Noisy --codec OWN:Dither", "uses no codec"),
        ("--downlink digital --resync_every 2", "--resync_every needs a downlink"),
        ("--uplink.bits 2", "It needs --uplink digital"),
        ("--uplink [analog,ideal]", "takes one stage"),
        ("--codec OWN:Smooth", "must be a subclass of .*Codec"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(flags, message, own, small):
    with pytest.raises(InputError, match=message):
        train(small, *parse_flags(flags.replace("OWN", own).split()))


def test_the_seed_covers_a_plain_aggregators_draws(own, small, tmp_path):
    losses = [
        train(
            small | {"aggregator": f"{own}:Noisy", "seed": seed, "out": tmp_path / str(i)},
            quiet=True,
        ).summary["last_round"]["gradient_mse"]
        for i, seed in enumerate((1, 1, 2))
    ]
    assert losses[0] == losses[1]
    assert abs(losses[0] - losses[2]) > 1e-3


@pytest.mark.slow
def test_state_survives_a_kill_bit_for_bit(staged, contents, tmp_path):
    options = staged | {"rounds": 150, "checkpoint_every": 10}
    (tmp_path / "run.yaml").write_text(to_yaml(resolve(options)))
    command = [
        sys.executable,
        "-m",
        "airfl_lightning",
        "train",
        "--config",
        "run.yaml",
        "--out",
        "a",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while not list(tmp_path.glob("a/checkpoints/*.ckpt")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    last = max(tmp_path.glob("a/checkpoints/*.ckpt"))
    assert torch.load(last, weights_only=True)["aggregator"]["node_states"]["codec"]

    assert int(last.stem.removeprefix("round-")) < 150
    train({"out": tmp_path / "a", "resume": True}, quiet=True)
    train(options, {"out": tmp_path / "b"}, quiet=True)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    tags = {tag for _, tag, _, _ in contents(tmp_path / "a")[1]}
    assert {"nodes/share_sent", "nodes/turns"} <= tags


@pytest.mark.slow
def test_state_moves_to_another_number_of_ranks(staged, tmp_path):
    options = staged | {"trainer.precision": "64-true"}
    whole = train(options, {"out": tmp_path / "whole"}, quiet=True).folder
    for rounds, devices in ((2, 1), (4, 2), (6, 1)):
        launch = {"out": tmp_path / "a", "resume": True, "trainer.devices": devices}
        train(options, launch | {"rounds": rounds}, quiet=True)
    pd.testing.assert_frame_equal(table(whole), table(tmp_path / "a"), rtol=1e-6, atol=1e-7)


def test_state_that_cannot_be_saved_refuses_the_resume_and_loses_nothing(own, small, tmp_path):
    with pytest.warns(UserWarning, match="'rng', so this run cannot be resumed"):
        train(small, {"codec": f"{own}:OwnGenerator", "out": tmp_path / "a"}, quiet=True)
    files = [file for file in (tmp_path / "a").rglob("*") if file.is_file()]
    before = [file.read_bytes() for file in files]
    with pytest.raises(InputError, match="--codec OwnGenerator keeps state in its attribute 'rng'"):
        train({"out": tmp_path / "a", "resume": True, "rounds": 7}, quiet=True)
    assert [file.read_bytes() for file in files] == before


@pytest.mark.slow
def test_a_study_extends_stateful_stages_and_tabulates_their_figures(staged, tmp_path):
    whole = train(staged, {"out": tmp_path / "whole"}, quiet=True).folder
    for rounds in (5, 6):
        study = {"base": staged | {"rounds": rounds}, "variants": {"mine": {}}}
        assert run_study(Study.from_mapping(study), tmp_path / "study", 1, quiet=True).ran == 1
    pd.testing.assert_frame_equal(table(whole), table(tmp_path / "study/mine/seed=0"))
    for name in ("results.csv", "curves.csv"):
        last = pd.read_csv(tmp_path / "study" / name).share_sent.iloc[-1]
        assert last == pytest.approx(table(whole).share_sent.iloc[-1])


def test_a_study_of_draws_keeps_a_designs_state_and_figures(own, tmp_path):
    (checked,) = draw_trial.check([{"design": f"{own}:Queue", "data.num_nodes": 5}], [0], 9)
    draw_trial.run(checked.options, tmp_path / "a")
    found = table(tmp_path / "a")
    np.testing.assert_allclose(found.turns, found.senders.cumsum() / 5)


@pytest.mark.parametrize("ranks", [(1, 1), (2, 2), (2, 3)])
def test_the_examples_follow_a_plain_loop_resumed_and_sharded(ranks):
    quiet = {"radio.server_noise_dbw": -np.inf, "radio.node_noise_dbw": -np.inf}
    options = resolve({"aggregator": f"{THRESHOLD}ed", "design": LARGEST, "design.count": 3}, quiet)
    gradients, sizes = np.random.default_rng(0).normal(0.2, 1, (6, 5, 30)), np.arange(1.0, 6)
    wanted, unsent = [], np.zeros((5, 30))
    for local in gradients:
        sent = np.zeros((5, 30))
        for k in range(5):
            owed = local[k] + unsent[k]
            sent[k] = np.where(abs(owed) >= abs(owed).mean(), owed, 0)
            unsent[k] = owed - sent[k]
        top = sorted(range(5), key=lambda k: -np.linalg.norm(sent[k]))[:3]
        wanted.append(sizes[top] @ sent[top] / sizes[top].sum())

    def launch(shard, rounds, parts):
        scheme, _ = build_aggregator(options)
        if parts:
            scheme.run_state.load(scheme, parts, shard, torch.device("cpu"))
        for round in rounds:
            local = torch.tensor(gradients[round - 1, shard.rows])
            for estimate in scheme(local, round, sizes, shard=shard).estimates:
                np.testing.assert_allclose(estimate, wanted[round - 1], atol=1e-9)
        return scheme.run_state.save(scheme, shard)

    parts = run_ranks(lambda shard: launch(shard, (1, 2, 3), []), 5, ranks[0])
    run_ranks(lambda shard: launch(shard, (4, 5, 6), parts), 5, ranks[1])


def test_the_seed_covers_a_constructors_draws(tmp_path):
    (file := tmp_path / "masked.py").write_text(
        "import torch\nfrom airfl_lightning.aggregation import Codec\n"
        "class Masked(Codec):\n"
        "    def __init__(self): self.mask = torch.rand(9)\n"
        "    def encode(self, values, context): return values * self.mask\n"
    )
    first, again, other = (
        build_aggregator(resolve({"codec": f"{file}:Masked", "seed": seed}))[0].codecs[0].mask
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_stages_flag_does_not_reset_what_the_preset_was_given():
    given = {"aggregator": "Digital", "aggregator.bits": 8, "uplink": "digital"}
    with pytest.raises(InputError, match=r"bits 8 does not reach --uplink digital"):
        build_aggregator(resolve(given))
    scheme, _ = build_aggregator(resolve(given | {"uplink.bits": 2}))
    assert (scheme.uplink.bits, scheme.downlink.bits) == (2, 8)
