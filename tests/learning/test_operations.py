"""What a round costs: its operations, each a kernel to launch on a GPU, and the memory it keeps."""

import gc
import weakref

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from torch.utils._python_dispatch import TorchDispatchMode

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.run import train
from airfl_lightning.wireless.noise import NoiseRows

CPU = torch.device("cpu")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Tensors claim to be on one, so that the code takes a GPU's branches and block sizes."""
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


class CountSecondRound(Callback):
    def on_train_epoch_start(self, trainer, _):
        if trainer.global_step == 1:
            self.mode = Counting().__enter__()

    def on_train_epoch_end(self, trainer, _):
        if trainer.global_step == 2:
            self.mode.__exit__(None, None, None)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model.network": "cnn", "model.local_steps": 2, "data.batch_size": 1, "test_samples": 4},
        {"aggregator": "Digital", "model.clip_norm": 1.0, "data.task": "regression"},
    ],
    ids=["default", "cnn", "digital"],
)
@pytest.mark.slow
def test_a_round_takes_as_many_operations_at_any_k(options, as_on_a_gpu, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(
        tmp_path / "a.npz", x_train=rng.normal(size=(500, 1, 4, 4)), y_train=np.arange(500) % 3
    )
    base = {"data.dataset": tmp_path / "a.npz", "rounds": 2, "data.partition": "iid"}
    base |= {"trainer.callbacks": [CountSecondRound()]}
    few, many = (
        train(base, options, {"data.num_nodes": k}, out=tmp_path / str(k), quiet=True)
        .callbacks[0]
        .mode.count
        for k in (10, 200)
    )
    assert 100 < few <= many <= 1.05 * few


class WatchGradients(Callback):
    def on_train_start(self, *_):
        self.storages, self.alive = [], []

    def on_train_epoch_start(self, *_):
        self.alive.append(sum(storage() is not None for storage in self.storages))

    def on_before_optimizer_step(self, trainer, model, optimizer):
        self.storages.append(weakref.ref(model.replicas.stacked[0].grad.untyped_storage()))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"aggregator": "ErrorFree"},
        {"aggregator": "Digital"},
        {"radio.num_subcarriers": 2, "channel": "Multipath"},
    ],
)
def test_a_round_frees_its_gradients_without_the_garbage_collector(options, tiny_npz, tmp_path):
    base = {"data.dataset": tiny_npz, "data.num_nodes": 3, "trainer.callbacks": [WatchGradients()]}
    gc.disable()
    try:
        result = train(base, options, rounds=3, out=tmp_path / "run", quiet=True)
    finally:
        gc.enable()
    assert result.callbacks[0].alive == [0, 0, 0]


def test_a_cpu_keeps_one_stream_for_each_row():
    noise = NoiseRows(3, Stream.NODE_NOISE, 2, [4, 5], CPU, among=range(9))
    like = torch.empty(2, 7, dtype=torch.complex64)
    own = torch.Generator().manual_seed(integer_seed(3, Stream.NODE_NOISE, 2, 5))
    for _ in range(2):
        wanted = torch.randn(7, dtype=like.dtype, generator=own)
        assert torch.equal(noise.complex_normal(like)[1], wanted)


def test_rows_drawn_at_once_are_white_and_the_same_on_any_rank(as_on_a_gpu):
    def draw(rows):
        noise = NoiseRows(3, Stream.NODE_NOISE, 2, rows, CPU, among=range(5))
        like = torch.empty(len(rows), 2000, dtype=torch.complex64)
        return torch.cat([noise.complex_normal(like) for _ in range(2)], dim=1)

    whole = draw(range(5))
    assert torch.equal(whole, torch.cat([draw(range(2)), draw(range(2, 5))]))
    halves = whole.view(10, -1)
    torch.testing.assert_close((halves @ halves.mH / 2000).abs(), torch.eye(10), atol=0.1, rtol=0)
