"""The memory that a round keeps, and how it draws its noise on each kind of device."""

import gc
import weakref

import pytest
import torch
from pytorch_lightning import Callback

from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.run import train
from airfl_lightning.wireless.noise import NoiseRows

CPU = torch.device("cpu")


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


def test_rows_drawn_at_once_are_white_and_the_same_on_any_rank(gpu):
    def draw(rows):
        noise = NoiseRows(3, Stream.NODE_NOISE, 2, rows, torch.device("cuda"), among=range(5))
        like = torch.empty(len(rows), 2000, dtype=torch.complex64, device="cuda")
        return torch.cat([noise.complex_normal(like) for _ in range(2)], dim=1).cpu()

    whole = draw(range(5))
    assert torch.equal(whole, torch.cat([draw(range(2)), draw(range(2, 5))]))
    halves = whole.view(10, -1)
    torch.testing.assert_close((halves @ halves.mH / 2000).abs(), torch.eye(10), atol=0.1, rtol=0)
