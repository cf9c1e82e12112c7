import random
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import airfl_lightning as airfl

pytestmark = pytest.mark.slow


def draw():
    return random.random() + np.random.rand() + float(torch.rand(()))


class Drawing(torch.nn.Module):
    """Takes its weights and a noise from all three global generators."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(64, 3) * draw() / 20)

    def forward(self, inputs):
        return inputs.flatten(1) @ self.weight * (random.random() + np.random.rand())


class Shaking(Callback):
    def __init__(self):
        self.size = draw()

    @torch.no_grad()
    def on_train_batch_end(self, trainer, module, *_):
        for weight in module.parameters():
            weight += self.size * draw() * torch.randn_like(weight) / 100


class Meddling(Callback):
    def on_train_end(self, *_):
        torch.set_default_dtype(torch.float64)
        torch.set_num_threads(3)
        torch.set_grad_enabled(False)


@pytest.fixture
def run(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = {"dataset": tiny_npz, "num_nodes": 2, "rounds": 2, "quiet": True}
    return lambda **options: airfl.train(**small | options)


@contextmanager
def double_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "setting",
    [
        double_by_default,
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_the_callers_settings_of_torch_change_no_number(setting, run):
    wanted = run(network="mlp").metrics
    with setting():
        assert run(network="mlp").metrics.equals(wanted)


def test_global_generators_follow_the_seed_also_over_a_resume(run):
    options = {"network": Drawing, "callbacks": [Shaking], "rounds": 3}
    wanted = run(**options).metrics
    draw()
    run(**options | {"rounds": 1}, out="cut")
    draw()
    assert run(**options, out="cut", resume=True).metrics.equals(wanted)
    assert not run(**options, seed=1).metrics.equals(wanted)


def test_a_run_leaves_the_process_as_it_found_it(run):
    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state()
        flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return *generators[:2], generators[2].tolist(), flags

    before = state()
    run(network=Drawing, callbacks=[Shaking, Meddling])
    assert state() == before


def test_a_default_set_on_import_gives_the_first_run_what_it_gives_the_next(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\ntorch.set_default_dtype(torch.float64)\n"
        "def data():\n"
        "    return torch.utils.data.TensorDataset(torch.randn(40, 5), torch.arange(40) % 2)"
    )
    with double_by_default():  # Only so that the default is put back.
        torch.set_default_dtype(torch.float32)
        first, second = (run(dataset="mine.py:data").metrics for _ in range(2))
    assert first.equals(second)


def overwriting(input_shape, num_outputs):
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(784, num_outputs))
    return network.insert(0, torch.nn.Hardtanh(0, 0.5, inplace=True))


def test_a_network_that_overwrites_its_inputs_leaves_the_next_run_its_data(run):
    wanted = run(dataset="mnist-sample", standardise=False).metrics
    run(dataset="mnist-sample", standardise=False, network=overwriting)
    assert run(dataset="mnist-sample", standardise=False).metrics.equals(wanted)
