import textwrap

import pytest

import airfl_lightning as airfl
from airfl_lightning.core.errors import SimulationError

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


@pytest.mark.slow
def test_ranks_agree_on_state_that_only_one_of_them_keeps(run):
    body = "context.shard.rank and KEPT.append(0); return values * (1 + len(KEPT))"
    with pytest.raises(SimulationError, match="KEPT"):
        run("codec", codec(body, "KEPT = []"), devices=2)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
