import sys
import textwrap
from pathlib import Path

import pytest
from pytorch_lightning import Callback

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.imports import FILE_MODULE_PREFIX

pytestmark = pytest.mark.slow
HEAD = """
import collections, functools, itertools, logging, random, time, types
import numpy as np, torch
from pytorch_lightning import Callback
from airfl_lightning.aggregation import Codec
from airfl_lightning.data import PARTITIONERS
from airfl_lightning.wireless import Rayleigh
"""
CODEC = """
class Mine(Codec):
    {on_class}
    def encode(self, values, context{arguments}):
        {body}
"""
CARRY = "last = {0}.get(0, 0); {0}[0] = values.clone(); return values + last"


def codec(body, in_module="", on_class="", arguments=""):
    return f"{in_module}\n" + CODEC.format(body=body, on_class=on_class, arguments=arguments)


@pytest.fixture
def run(tiny_npz, tmp_path, monkeypatch):
    """Trains with `Mine` of this source as that option."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def train(option, source, **options):
        (tmp_path / "mine.py").write_text(HEAD + textwrap.dedent(source))
        mine = ["mine.py:Mine"] if option == "callbacks" else "mine.py:Mine"
        small = {"dataset": tiny_npz, "num_nodes": 3, "rounds": 3, "quiet": True}
        return airfl.train(**small | {option: mine} | options)

    return train


STATE = {
    "MEMORY": codec(CARRY.format("MEMORY"), "MEMORY = {}"),
    "Mine.memory": codec(CARRY.format("self.memory"), on_class="memory = {}"),
    "a default of encode": codec(CARRY.format("memory"), arguments=", memory={}"),
    "held": codec(CARRY.format("held()"), "@functools.cache\ndef held(): return {}"),
    "BOX": codec(CARRY.format("vars(BOX)"), "BOX = types.SimpleNamespace()"),
    "count": codec("global count; count += 1; return values / count", "count = 0"),
    "Mine.late": codec("Mine.late = getattr(Mine, 'late', 0) + 1; return values / Mine.late"),
    "NUMPY": codec("return values * NUMPY.random()", "NUMPY = np.random.default_rng(0)"),
    "PYTHON": codec("return values * PYTHON.random()", "PYTHON = random.Random(0)"),
    "TORCH": codec("return values * torch.rand(1, generator=TORCH)", "TORCH = torch.Generator()"),
    "ARRAY": codec("ARRAY[0] += 1; return values / ARRAY[0]", "ARRAY = np.zeros(2)"),
    "TENSOR": codec("return values / TENSOR.add_(1)", "TENSOR = torch.zeros(1)"),
    "TICKS": codec("return values / next(TICKS)", "TICKS = itertools.count(1)"),
    "RARE": codec("RARE.append(0); return values * (1 + (len(RARE) == 3))", "RARE = []"),
    "RESET": codec("context.round == 1 and RESET.clear(); " + CARRY.format("RESET"), "RESET = {}"),
    "TIMED": codec(
        "context.log('clock', time.perf_counter()); " + CARRY.format("TIMED"), "TIMED = {}"
    ),
}


@pytest.mark.parametrize("name", STATE)
def test_a_codecs_state_outside_it_stops_the_run_by_name(name, run):
    with pytest.raises(SimulationError, match=f"in a module: {name}. .*context.state"):
        run("codec", STATE[name], aggregator="ErrorFree")


def test_state_in_an_imported_file_stops_even_a_run_of_one_round(run, tmp_path):
    (tmp_path / "hidden_state_helper.py").write_text("KEPT = {}")
    source = codec(CARRY.format("helper.KEPT"), "import hidden_state_helper as helper")
    with pytest.raises(SimulationError, match="KEPT"):
        run("codec", source, rounds=1)


def test_ranks_agree_on_state_that_only_one_of_them_keeps(run):
    body = "context.shard.rank and KEPT.append(0); return values * (1 + len(KEPT))"
    with pytest.raises(SimulationError, match="KEPT"):
        run("codec", codec(body, "KEPT = []"), devices=2)


def test_a_cache_that_forgets_the_seed_stops_the_second_run(run):
    source = codec("return values * CACHE.setdefault(0, context.seed + 1)", "CACHE = {}")
    assert run("codec", source).metrics.equals(run("codec", source).metrics)
    with pytest.raises(SimulationError, match="CACHE"):
        run("codec", source, seed=1)


HARMLESS = [
    codec("return values * CACHE.setdefault(context.round, 2)", "CACHE = {}"),
    codec("return values * two(len(values))", "@functools.cache\ndef two(size): return 2"),
    codec("Mine.calls += 1; LOG.debug('x'); return values * 2", "LOG = logging.root", "calls = 0"),
    codec("T.append(1); context.log('clock', time.perf_counter()); return values * 2", "T = []"),
]


@pytest.mark.parametrize("source", HARMLESS)
def test_caches_and_counters_keep_working(source, run):
    wanted = run("codec", codec("return values * 2")).metrics
    for _ in range(2):
        assert run("codec", source).metrics[wanted.columns].equals(wanted)


def test_a_record_gets_one_entry_a_round_beside_state_in_attributes(run):
    from airfl_lightning.aggregation import Codec

    record = {"rounds": []}

    class Spy(Codec):
        def __init__(self):
            self.count, record["spy"] = 0, self

        def encode(self, values, context):
            self.count += 1
            record["rounds"].append((context.round, self.count))
            return values / self.count

    run("codec", "", codec=Spy)
    assert record["rounds"] == [(1, 1), (2, 2), (3, 3)]


NETWORK = """
STEPS = []
class Mine(torch.nn.Linear):
    def __init__(self): super().__init__(64, 3)
    def forward(self, inputs):
        STEPS.append(0)
        return super().forward(inputs.flatten(1)) * {}
"""
CALLBACK = """
class Mine(Callback):
    seen = []
    def on_train_epoch_end(self, trainer, module):
        self.seen.append(0)
        trainer.should_stop = {} >= 2
"""


@pytest.mark.parametrize(
    ("option", "source", "name"),
    [
        ("network", NETWORK.format("(1 + (len(STEPS) > 50))"), "STEPS"),
        (
            "loss",
            "CALLS = []\ndef Mine(outputs, targets):\n    CALLS.append(0)\n"
            "    return torch.nn.functional.cross_entropy(outputs, targets) * (1 + len(CALLS) / 9)",
            "CALLS",
        ),
        (
            "channel",
            "RNG = np.random.default_rng(0)\nclass Mine(Rayleigh):\n"
            "    def draw(self, nodes, antennas, seed, round):\n"
            "        return super().draw(nodes, antennas, int(RNG.integers(99999)), round)",
            "RNG",
        ),
        ("callbacks", CALLBACK.format("len(self.seen)"), "Mine.seen"),
    ],
)
def test_other_code_with_such_state_is_stopped_too(option, source, name, run):
    with pytest.raises(SimulationError, match=f"in a module: {name}"):
        run(option, source, rounds=50)


def test_a_network_or_callback_that_only_keeps_a_record_runs(run):
    assert run("network", NETWORK.format("1")).summary["round"] == 3
    assert run("callbacks", CALLBACK.format("trainer.global_step")).summary["round"] == 2


@pytest.mark.parametrize(
    ("option", "source"),
    [
        ("dataset", "def Mine(): return RNG.normal(size=(30, 4)), np.arange(30) % 2"),
        (
            "network",
            "def Mine():\n    layer = torch.nn.Linear(64, 3)\n    layer.bias.data += RNG.random()\n"
            "    return torch.nn.Sequential(torch.nn.Flatten(), layer)",
        ),
        (
            "partition",
            "class Mine(PARTITIONERS['iid']):\n    def split(self, labels, num_nodes, rng):\n"
            "        return super().split(labels, num_nodes, RNG)",
        ),
    ],
)
def test_a_generator_that_building_advances_stops_the_second_run(option, source, run):
    source = f"RNG = np.random.default_rng(0)\n{source}"
    run(option, source, rounds=1)
    with pytest.raises(SimulationError, match=r"builds the run .*: RNG"):
        run(option, source, rounds=1)


@pytest.fixture
def resumed(run):
    """The same, in two launches, each with the file imported anew as in another process."""

    def train(option, source, first, rounds, **options):
        options = {"aggregator": "ErrorFree", "out": "parts", "resume": True} | options
        for last in (first, rounds):
            for name in [name for name in sys.modules if name.startswith(FILE_MODULE_PREFIX)]:
                del sys.modules[name]
            result = run(option, source, rounds=last, **options)
        return result

    return train


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (codec("Mine.n += 1; return values * (1 + (Mine.n > 4))", on_class="n = 0"), "Mine.n"),
        (codec("SEEN.append(0); return values * (1 + (len(SEEN) > 4))", "SEEN = []"), "SEEN"),
    ],
)
def test_a_counter_that_matters_later_stops_a_resumed_run_too(source, name, resumed):
    with pytest.raises(SimulationError, match=f"in a module: {name}"):
        resumed("codec", source, 3, 6)


HALF_PLAIN_CACHE = codec(
    "global SIZE, SCALE\n        if SIZE != 2: SIZE, SCALE = 2, lambda v: v * 2\n"
    "        return SCALE(values)",
    "SIZE = SCALE = None",
)


@pytest.mark.parametrize("source", [*HARMLESS, HALF_PLAIN_CACHE])
def test_caches_and_counters_resume(source, run, resumed):
    wanted = run("codec", codec("return values * 2"), aggregator="ErrorFree").metrics
    assert resumed("codec", source, 2, 3).metrics[wanted.columns].equals(wanted)


COUNTING = {
    "network": """
class Mine(torch.nn.Linear):
    def __init__(self): super().__init__(64, 3); self.n = 0
    def forward(self, inputs):
        self.n += self.training
        self.last = super().forward(inputs.flatten(1))
        return self.last * {}
""",
    "loss": """
class Mine(torch.nn.Module):
    def __init__(self): super().__init__(); self.n = 0
    def forward(self, outputs, targets):
        self.n += outputs.requires_grad
        self.last = torch.nn.functional.cross_entropy(outputs, targets)
        return self.last * {}
""",
}


@pytest.mark.parametrize(
    ("option", "calls", "execution"),
    [("network", 8, "auto"), ("network", 12, "loop"), ("loss", 14, "auto")],
)
def test_a_count_in_an_attribute_stops_the_run_once_it_matters(
    option, calls, execution, resumed, tmp_path
):
    source = COUNTING[option].format(f"(1 + (self.n > {calls}))")
    with pytest.raises(SimulationError, match=r"changes: Mine\.n\. "):
        resumed(option, source, 3, 5, execution=execution)
    assert len(airfl.load(tmp_path / "parts").metrics) > 3


def test_a_resume_that_would_lose_the_generator_of_a_loss_is_refused(resumed):
    source = COUNTING["loss"].replace("self.n = 0", "self.n, self.rng = 0, random.Random(0)")
    with pytest.raises(InputError, match=r"cannot hold Mine\.rng"):
        resumed("loss", source.format("self.rng.random()"), 1, 2)


def test_the_buffer_of_a_loss_is_such_state_too(run):
    source = COUNTING["loss"].replace("self.n = 0", "self.register_buffer('n', torch.ones(2))")
    with pytest.raises(SimulationError, match=r"changes: Mine\._buffers"):
        run("loss", source.format("float(self.n[0])"), aggregator="ErrorFree")


@pytest.mark.parametrize("option", COUNTING)
def test_an_attribute_that_a_callback_sets_is_resumed_beside_an_idle_count(option, run, resumed):
    class Anneal(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 1:
                (module.task.own_loss or module.replicas.template).scale = 0.1

    source = COUNTING[option].format("getattr(self, 'scale', 1)")
    plain = run(option, source, aggregator="ErrorFree").metrics
    wanted = run(option, source, aggregator="ErrorFree", callbacks=[Anneal()]).metrics
    assert resumed(option, source, 2, 3, callbacks=[Anneal()]).metrics.equals(wanted)
    assert not wanted.equals(plain)


@pytest.mark.parametrize(
    "reading",
    [
        "import json\nK = json.load(open('k.json'))",
        "import pathlib\nF = pathlib.Path(__file__).parent / 'k.json'\nK = int(F.read_text())",
    ],
)
def test_an_edit_to_a_file_that_the_code_reads_is_noticed(reading, run, tmp_path):
    source = codec("with open('log', 'a') as f: f.write('.')\n        return values * K", reading)
    options = {"aggregator": "ErrorFree", "out": "run", "resume": True}
    (tmp_path / "k.json").write_text("1")
    for rounds in (1, 2):
        run("codec", source, rounds=rounds, **options)
    (tmp_path / "k.json").write_text("2")
    with pytest.raises(InputError, match=r"k\.json \(read by --codec\) have changed"):
        run("codec", source, **options)
    assert len(run("codec", source, accept_edits=True, **options).summary["accepted_edits"]) == 1


def test_a_study_notices_such_an_edit_too(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(HEAD + codec("return values * int(np.loadtxt('k'))"))
    base = {"dataset": tiny_npz, "num_nodes": 2, "codec": "mine.py:Mine", "aggregator": "ErrorFree"}
    Path("k").write_text("1")
    assert airfl.sweep(out="study", workers=1, quiet=True, rounds=1, **base).ran == 1
    Path("k").write_text("2")
    with pytest.raises(InputError, match=r"k \(read by --codec\) changed"):
        airfl.sweep(out="study", workers=1, quiet=True, rounds=1, **base)


def test_each_rank_gets_its_own_counter_back(resumed):
    body = "context.shard.rank and KEPT.append(0); return values * (1 + (len(KEPT) > 3))"
    with pytest.raises(SimulationError, match="KEPT"):
        resumed("codec", codec(body, "KEPT = []"), 2, 4, devices=2)
