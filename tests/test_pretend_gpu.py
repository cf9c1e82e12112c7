"""The pretend GPU refuses what CUDA refuses, allows what it allows, and counts rightly."""

import io
from contextlib import suppress

import numpy as np
import pytest
import torch
from torch import nn

from airfl_lightning.aggregation import Codec
from airfl_lightning.core.errors import AirflError
from airfl_lightning.run import train
from tests.pretend_gpu import DeviceMistake, PretendGpu

pytestmark = pytest.mark.slow


class HostGradient(torch.autograd.Function):
    host = torch.ones(3)
    forward = staticmethod(lambda _, x: x.clone())
    backward = staticmethod(lambda _, gradient: gradient * HostGradient.host)


MISTAKES = {
    "factory without a device": lambda x: x + torch.ones(3),
    "from NumPy": lambda x: x @ torch.from_numpy(np.ones(3, np.float32)),
    "to NumPy": lambda x: x[1:].numpy(),
    "NumPy's function": lambda x: np.asarray(x),
    "joined": lambda x: torch.cat([x, x.cpu()]),
    "host's generator": lambda x: x.normal_(generator=torch.Generator()),
    "device's generator": lambda x: torch.randn(3, generator=torch.Generator("cuda")),
    "host indexed from the device": lambda x: torch.ones(3)[x.long()],
    "index_select from the host": lambda x: x.index_select(0, torch.arange(2)),
    "added to the host's number": lambda x: torch.zeros(()).add_(x.sum()),
    "layer left behind": lambda x: nn.Linear(3, 1)(x),
    "under vmap": lambda x: torch.vmap(lambda row: row * torch.ones(3))(x[None]),
    "in backward": lambda x: HostGradient.apply(x.requires_grad_()).sum().backward(),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_planted_mistake_is_refused(mistake):
    with pytest.raises(DeviceMistake), PretendGpu():
        MISTAKES[mistake](torch.ones(3, device="cuda"))


def test_a_mistake_that_the_code_catches_still_fails():
    with pytest.raises(DeviceMistake), PretendGpu(), suppress(RuntimeError):
        torch.ones(3, device="cuda") + torch.ones(3)


def test_results_are_where_cuda_leaves_them(gpu):
    x, file = torch.ones(3, device="cuda"), io.BytesIO()
    layer = nn.Linear(3, 1).to("cuda")
    layer(x).sum().backward()
    torch.save(x, file)

    def loaded(where):
        return torch.load(io.BytesIO(file.getvalue()), map_location=where)

    there = [x * torch.tensor(2.0), x[torch.arange(2)], x.double(), x.new_tensor([1.0]), x.data]
    there += [layer.weight.grad, torch.ones(3).to(x), torch.as_tensor(x), loaded(None)]
    here = [x.cpu(), x.to("cpu"), torch.zeros_like(x, device="cpu"), torch.ones(3).copy_(x)]
    assert {str(tensor.device) for tensor in there} == {"cuda:0"}
    assert {str(tensor.device) for tensor in (*here, loaded("cpu"))} == {"cpu"}
    assert x.is_cuda


@pytest.mark.parametrize(
    ("work", "uploads", "waits"),
    [
        (lambda x: (x + x).to("cuda").sum() * torch.zeros_like(x), 0, 0),
        (lambda x: (torch.ones(3).to(x), x.new_tensor([1.0]), x.copy_(torch.ones(3))), 3, 0),
        (lambda x: (x[np.arange(2)], x[[0, 1]], torch.as_tensor([1], device="cuda")), 3, 0),
        (lambda x: (x.cpu().numpy(), x.tolist(), x.to("cpu"), torch.ones(3).copy_(x)), 0, 4),
        (lambda x: [float(entry) for entry in x], 0, 3),
        (lambda x: (bool(x.any()), x[x > 0], x.nonzero(), torch.equal(x, x)), 0, 4),
    ],
)
def test_transfers_and_waits_are_counted(work, uploads, waits):
    with PretendGpu() as gpu:
        work(torch.ones(3, device="cuda"))
    assert (gpu.counts["uploads"], gpu.counts["waits"]) == (uploads, waits)


def test_it_leaves_nothing_behind():
    def seen():
        return torch.cuda.is_available, torch.Generator, dict(vars(torch.Tensor))

    before = seen()
    with PretendGpu():
        assert seen() != before
    assert seen() == before


class HostMask(Codec):
    def encode(self, values, context):
        return values * torch.ones(values.shape[1])


class ReadsEachNode(Codec):
    def encode(self, values, context):
        return torch.stack([row / row.norm().item() for row in values])


def test_a_run_shows_a_planted_mistake_and_a_planted_wait(tiny_npz, tmp_path):
    def waits(codec, nodes):
        options = {"data.dataset": tiny_npz, "data.num_nodes": nodes, "codec": codec, "rounds": 2}
        with PretendGpu() as gpu, gpu.rounds() as rounds:
            train(options, accelerator="gpu", out=tmp_path / str(nodes), quiet=True)
        return rounds[1]["waits"]

    assert waits(ReadsEachNode, 7) - waits(ReadsEachNode, 4) == 3
    with pytest.raises((DeviceMistake, AirflError), match="mixes devices"):
        waits(HostMask, 5)
