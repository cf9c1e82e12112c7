"""A run that is given classes, instances, networks, data sets, callbacks and loggers."""

import copy
import functools
import json
import os
import pickle
import subprocess
import sys
import threading
import types

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import Logger
from torch import nn
from torch.utils.data import TensorDataset

from airfl_lightning.aggregation import AirComp, Codec, Scheme, Server
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import (
    build,
    capture,
    from_keywords,
    python_objects,
    read_config,
    resolve,
)
from airfl_lightning.run import load_replica, train
from airfl_lightning.wireless import FadeAware, Radio, Rayleigh, Rician

pytestmark = pytest.mark.slow
CELL = """
import torch
from airfl_lightning.wireless import Design

GAIN = 0.5
KINDS = {"a", "b", "c", "d"}

class Scaled(Design):
    def __init__(self, factor: float = 1.0):
        self.factor = factor

    def design(self, problem):
        uplink = problem.uniform_forcing(problem.available)
        gain = self.factor * GAIN * len(KINDS) / 4
        return problem.forward(uplink, problem.downlink_beam() * gain)

class Net(torch.nn.Module):
    def __init__(self, width: int = 4):
        super().__init__()
        self.first, self.second = torch.nn.Linear(64, width), torch.nn.Linear(width, 3)

    def forward(self, inputs):
        return self.second(self.first(inputs.flatten(1)).tanh())
"""


@pytest.fixture
def notebook(monkeypatch):
    """A `__main__` with no file, as a kernel has."""
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(CELL, vars(module))
    return module


@pytest.fixture
def run(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 2}
    return functools.partial(train, small, quiet=True)


def test_keywords():
    keywords = {"num_nodes": 3, "trainer__num_nodes": 1, "partition__alpha": 1, "radio": {}}
    wanted = ["data.num_nodes", "trainer.num_nodes", "data.partition.alpha", "radio"]
    assert list(from_keywords(keywords)) == wanted
    with pytest.raises(InputError, match="given twice"):
        from_keywords({"lr": 1, "model__lr": 2})


@pytest.mark.parametrize(
    ("objects", "names"),
    [
        (
            {"design": FadeAware, "channel": Rayleigh},
            {"design": "FadeAware", "channel": "Rayleigh"},
        ),
        ({"design": FadeAware(quantile=0.3)}, {"design": "FadeAware", "design.quantile": 0.3}),
        (
            {"design": functools.partial(FadeAware, quantile=0.3)},
            {"design": "FadeAware", "design.quantile": 0.3},
        ),
        (
            {"design": FadeAware(), "aggregator": "IdealDownlink"},
            {"design": "FadeAware", "aggregator": "IdealDownlink"},
        ),
        ({"radio": Radio(server_power_dbm=33)}, {"radio.server_power_dbm": 33}),
        ({"channel": Rician(k_factor=3)}, {"channel.k_factor": 3}),
        ({"radio": Radio(node_power_dbw=np.arange(2.0))}, {"radio.node_power_dbw": [0, 1]}),
        (
            {"aggregator": AirComp(radio=Radio(num_antennas=2), pack=True)},
            {"radio.num_antennas": 2, "aggregator.pack": True},
        ),
    ],
)
def test_what_a_config_can_hold_becomes_names(objects, names):
    assert resolve(objects) == resolve(names)


def test_a_notebooks_code_gives_the_numbers_of_the_same_code_in_a_file(run, notebook, tmp_path):
    (tmp_path / "cell.py").write_text(CELL)
    named = run(
        design="cell.py:Scaled", design__factor=0.5, network="cell.py:Net", network__width=3
    )
    given = run(design=notebook.Scaled(0.5), network=notebook.Net, network__width=3)
    pd.testing.assert_frame_equal(given.metrics, named.metrics)
    pd.testing.assert_frame_equal(given.metrics, pd.read_csv(given.folder / "metrics.csv"))
    assert given.summary["python_objects"] == ["model.network", "design"]
    assert named.summary["python_objects"] == []
    config = given.folder / "config.yaml"
    assert config.read_text().startswith("# The config only names")
    assert read_config(config)["design.factor"] == 0.5
    with pytest.raises(InputError, match="Pass it again"):
        train(config)
    with pytest.raises(InputError, match="Pass it again"):
        load_replica(given.folder, trust_code=True)
    torch.testing.assert_close(
        load_replica(given.folder, 1, notebook.Net).state_dict(),
        load_replica(named.folder, 1, trust_code=True).state_dict(),
    )


def test_instances_are_left_alone_and_runs_repeat(run, notebook, tiny_npz):
    class Fading(notebook.Scaled):
        def design(self, problem):
            self.factor *= self.decay
            return super().design(problem)

    design, network = Fading(), notebook.Net()
    design.decay = 0.5
    weights = copy.deepcopy(network.state_dict())
    stopper = EarlyStopping("total_channel_uses", patience=2)
    first, second = (run(design=design, model=network, callbacks=stopper, rounds=5) for _ in "ab")
    pd.testing.assert_frame_equal(first.metrics, second.metrics)
    assert first.metrics["round"].tolist() == [0, 1, 2, 3]
    assert (
        first.metrics.server_power_w[1]
        == run(design=notebook.Scaled(0.5), model=network).metrics.server_power_w[1]
    )
    assert (design.factor, stopper.wait_count, first.callbacks[0].wait_count) == (1, 0, 2)
    torch.testing.assert_close(network.state_dict(), weights, rtol=0, atol=0)
    trained = load_replica(first.folder, network=network)
    assert not torch.equal(trained.first.weight, network.first.weight)


def test_a_schemes_open_settings_and_seed_are_the_runs(run):
    scheme = Scheme(downlink="ideal")
    given = run(aggregator=scheme, seed=3, num_antennas=2)
    named = run(aggregator="IdealDownlink", seed=3, num_antennas=2)
    assert given.summary["python_objects"] == ["aggregator"]
    pd.testing.assert_frame_equal(given.metrics, named.metrics)
    assert (scheme.seed, scheme.radio.num_antennas) == (0, 4)


def test_stages_as_classes_and_instances(run):
    class Times(Codec):
        def __init__(self, factor: float = 2.0):
            self.factor = factor

        def encode(self, values, context):
            return values * self.factor

    class Double(Server):
        def update(self, estimate, context):
            return 2 * estimate

    ideal = {"aggregator": "ErrorFree"}
    staged = run(ideal, codec=[Times, Times(0.5), Times(4.0)], server=Double(), lr=0.01)
    np.testing.assert_allclose(staged.metrics.loss, run(ideal, lr=0.08).metrics.loss, rtol=1e-5)


def test_data_sets_and_a_logger(run, tiny_npz):
    class Memory(Logger):
        name = version = ""

        def __init__(self):
            self.lock, self.steps = threading.Lock(), set()

        def log_hyperparams(self, *_): ...

        def log_metrics(self, metrics, step):
            self.steps.add(step)

    arrays = {name: torch.from_numpy(array) for name, array in np.load(tiny_npz).items()}
    pair = [TensorDataset(arrays[f"x_{part}"], arrays[f"y_{part}"]) for part in ("train", "test")]
    logger = Memory()
    result = run(dataset=tuple(pair), logger=logger, out="a")
    pd.testing.assert_frame_equal(result.metrics, run().metrics)
    assert logger.steps == {0, 1, 2}
    assert python_objects(read_config("a/config.yaml")) == ["data.dataset", "trainer.logger"]
    run(dataset=tuple(pair), logger=logger, out="a", resume=True, rounds=3)
    arrays["x_train"][0] += 1
    with pytest.raises(InputError, match=r"--data\.dataset was <python"):
        run(dataset=tuple(pair), logger=logger, out="a", resume=True, rounds=4)


def test_resuming_notices_other_objects_and_edited_cells(run, notebook):
    network = notebook.Net()

    def go(**more):
        return run({"design": notebook.Scaled, "model.network": network, "resume": True}, **more)

    whole = go(out="whole", rounds=3)
    go(rounds=2)
    exec(CELL + "class Another(Scaled): ...", vars(notebook))
    resumed = go(rounds=3)
    pd.testing.assert_frame_equal(resumed.metrics, whole.metrics)
    assert [resumed.folder] == list(resumed.folder.parent.iterdir())

    with pytest.raises(InputError, match="Pass it again"):
        train(out="whole", resume=True)
    with pytest.raises(InputError, match=r"--model\.network was <python"):
        go(out="whole", rounds=4, network=notebook.Net())
    notebook.GAIN = 0.25
    with pytest.raises(InputError, match=r"--design .* add --accept_edits"):
        go(out="whole", rounds=4)
    go(out="whole", rounds=4, accept_edits=True)
    (edit,) = go(out="whole", rounds=5).summary["accepted_edits"]
    assert (edit["option"], edit["round"]) == ("design", 3)


@pytest.mark.parametrize("factor", [np.ones(2), (1, 2), {"a": (1,)}, "text", [1.5], len])
def test_an_argument_arrives_as_it_was_given(factor, notebook):
    class Untyped(notebook.Scaled):
        def __init__(self, factor=None):
            self.factor = factor

    for design in (Untyped(factor), functools.partial(Untyped, factor=factor)):
        assert repr(build(resolve({"design": design}), "design").factor) == repr(factor)


def test_identities():
    def scaled(factor):
        return lambda x: factor * x

    assert capture(scaled(1)) == capture(scaled(1)) != capture(scaled(2))
    assert capture(lambda x: x + 1) != capture(lambda x: x - 1)
    layer = nn.Linear(2, 2)
    assert capture(nn.Sequential(layer, layer)) != capture(
        nn.Sequential(layer, copy.deepcopy(layer))
    )
    with pytest.raises(InputError, match="cannot be copied"):
        capture(types.SimpleNamespace(lock=threading.Lock()))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_networks_that_torch_will_not_copy(norm):
    layer, inputs = norm(nn.Linear(2, 2)), torch.ones(2)
    assert torch.equal(capture(layer).load()(inputs), layer(inputs))


def test_pickling_leaves_a_notebooks_class_with_its_variables(notebook):
    pickle.loads(pickle.dumps(given := capture(notebook.Scaled()))).load()
    assert given.kind.design.__globals__ is vars(notebook)


def test_another_kernel_resumes_on_two_ranks(run, notebook, tiny_npz, tmp_path):
    torch.manual_seed(0)
    objects = {"design": notebook.Scaled(0.5), "model.network": notebook.Net()}
    whole = run(objects, rounds=4)
    run(objects, out="a")
    program = CELL + (
        "from airfl_lightning.run import train\ntorch.manual_seed(0)\n"
        "train(design=Scaled(0.5), network=Net(), out='a', resume=True, rounds=4, devices=2)"
    )
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHONHASHSEED": "7"}
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | paths)
    assert json.loads((tmp_path / "a/summary.json").read_text())["ranks"] == 2
    np.testing.assert_allclose(pd.read_csv("a/metrics.csv").loss, whole.metrics.loss, rtol=1e-4)
