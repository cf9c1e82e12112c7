"""Every built-in passes the contract, and each way of breaking it is caught."""

import collections
import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    CODECS,
    DOWNLINKS,
    SERVERS,
    UPLINKS,
    Aggregate,
    Aggregator,
    AirComp,
    Codec,
    ContractError,
    Digital,
    ErrorFree,
    IdealDownlink,
    MultipleAccess,
    Server,
    check_contract,
)
from airfl_lightning.core.state import pack, unpack
from airfl_lightning.wireless import DESIGNS, Rician, UniformForcing

EXAMPLES = Path(__file__).parents[2] / "examples"
REGISTRIES = (CODECS, SERVERS, DESIGNS, DOWNLINKS)
BUILT_IN = [
    *(kind for registry in REGISTRIES for kind in registry.values()),
    *(UPLINKS[name] for name in ("analog", "digital", "ideal")),
    *(AirComp, IdealDownlink, Digital, ErrorFree),
]


@pytest.mark.parametrize("kind", BUILT_IN)
@pytest.mark.slow
def test_built_ins_pass(kind):
    assert check_contract(kind) is None


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("my_scheme", "Thresholded"),
        ("largest_gradients", "LargestGradients"),
        ("my_design", "BestHalf"),
    ],
)
def test_examples_pass(file, name):
    assert check_contract(runpy.run_path(str(EXAMPLES / f"{file}.py"))[name]) is None


class PlainQueue(UniformForcing):
    def __init__(self):
        self.queue, self.rounds = None, 0

    def design(self, problem):
        queue = np.zeros(5) if self.queue is None else self.queue
        senders = problem.available & (queue <= np.median(queue))
        self.queue, self.rounds = queue + senders * problem.deviations, self.rounds + 1
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())


class SavedMomentum(Server):
    def __init__(self):
        self.history = collections.deque([0], maxlen=2)

    def update(self, estimate, context):
        self.history.append(estimate)
        return sum(self.history)

    def state_dict(self):
        return {"history": list(self.history)}

    def load_state_dict(self, state):
        self.history.extend(state["history"])


class RunningSum(Aggregator):
    def aggregate(self, gradients):
        self.total = getattr(self, "total", 0) + gradients.values
        return Aggregate(self.total + torch.randn_like(self.total))


class CachingChannel(Rician):
    """Its base class's caches are no state."""


@pytest.mark.parametrize(
    "subject",
    [
        PlainQueue,
        SavedMomentum(),
        RunningSum,
        lambda: AirComp(channel=CachingChannel(correlation=0.5)),
    ],
)
def test_state_of_ones_own_resumes_exactly(subject):
    assert check_contract(subject) is None


COUNTER = itertools.count()


def codec(encode, **attributes):
    def init(self):
        vars(self).update({name: make() for name, make in attributes.items()})

    return type("Mine", (Codec,), {"encode": encode, "__init__": init})


class SharedList(Codec):
    seen = []  # noqa: RUF012

    def encode(self, values, context):
        self.seen.append(1)
        return values * len(self.seen)


class PlainMemory(Codec):
    def encode(self, values, context):
        self.memory = getattr(self, "memory", 0) + values
        return self.memory


class Forgetful(SavedMomentum):
    def load_state_dict(self, state):
        pass


class Unsavable(SavedMomentum):
    def state_dict(self):
        return {"history": self.history}


class Loud(MultipleAccess):
    def send(self, values, context):
        return context.air.up(100 * values)[0].real


@pytest.mark.parametrize(
    ("subject", "message"),
    [
        (codec(lambda s, v, c: v + next(COUNTER)), "determinism"),
        (codec(lambda s, v, c: v + torch.randn_like(v)), "sharding"),
        (codec(lambda s, v, c: v / v.abs().max()), "sharding"),
        (codec(lambda s, v, c: c.state.update(x=v.sum()) or v), r"state\['x'\] that differs"),
        (codec(lambda s, v, c: c.log("x", v.sum()) or v), "logs a x that differs"),
        (codec(lambda s, v, c: v + s.rng.random(), rng=lambda: np.random.default_rng(0)), "'rng'"),
        (codec(lambda s, v, c: v + next(s.count), count=lambda: (i for i in range(99))), "'count'"),
        (codec(lambda s, v, c: c.shard.sum(v[0]) + v if c.shard.rank else v), "same exchanges"),
        (SharedList, "determinism"),
        (PlainMemory, "other ranks.*attribute 'memory'.*only 2 rank"),
        (Forgetful, r"\(resuming\): the estimates changed in round 4"),
        (Unsavable, "round 1, `server` Unsavable has a deque in its state_dict"),
        (Loud, r"\(power\)"),
    ],
)
def test_a_breach_is_named(subject, message):
    with pytest.raises(ContractError, match=message):
        check_contract(subject)


def test_state_keeps_its_types_through_a_checkpoint(tmp_path):
    state = {
        (1, "a"): [np.float32(0.1), np.arange(6, dtype=np.uint8)[::-2], 2**100, 1j, None, np.True_],
        3: (torch.arange(8)[2:4], np.ones((2, 0), complex), np.array(2.0), {"x": ()}),
    }
    torch.save(pack(state), tmp_path / "state")
    assert repr(unpack(torch.load(tmp_path / "state", weights_only=True), "cpu")) == repr(state)
