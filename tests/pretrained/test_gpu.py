"""Every built-in network on a GPU. These tests are here because some need a pretrained base."""

from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import pandas as pd
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from airfl_lightning.data.parts import each
from airfl_lightning.learning.calls import Call
from airfl_lightning.learning.modules import holding
from airfl_lightning.learning.networks import NETWORKS
from airfl_lightning.learning.replicas import Replicas
from airfl_lightning.options import resolve
from airfl_lightning.run import load_replica, train
from airfl_lightning.run.experiment import assemble
from tests.pretend_gpu import PretendGpu

BATCHES = {"data.batch_size": 4}
ON_GPU = BATCHES | {"trainer.accelerator": "gpu", "data.num_nodes": 2}
LORA = {
    "text_classifier": {"model.network.lora_rank": 2, "model.network.lora_targets": ["query"]},
    "language_model": {"model.network.lora_rank": 2, "model.network.lora_targets": ["c_attn"]},
    "image_classifier": {
        "model.network.lora_rank": 2,
        "model.network.lora_targets": ["layer4.0.conv1"],
    },
}


@pytest.fixture(autouse=True)
def _offline(bases, monkeypatch):
    """On a GPU, `transformers` would fetch kernels from the Hub unless it is told not to."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


def test_resumed_lora_learns_what_it_does_on_the_cpu(gpu, runs, tmp_path):
    options = runs["language_model"] | LORA["language_model"] | ON_GPU | {"out": tmp_path / "gpu"}
    here = train(options, rounds=2, accelerator="cpu", out=tmp_path / "cpu", quiet=True)
    train(options, rounds=1, quiet=True)
    there = train(options, rounds=2, resume=True, quiet=True)
    assert there.summary["device"] == torch.cuda.get_device_name()
    pd.testing.assert_frame_equal(there.metrics, here.metrics, rtol=1e-3, atol=1e-6)
    torch.testing.assert_close(*(load_replica(run.folder).state_dict() for run in (there, here)))


@pytest.mark.slow
def test_only_the_librarys_own_waits_grow_with_k_under_lora(runs, tmp_path):
    result = Call.result

    def second_round(nodes):
        def uncounted(*arguments):  # `transformers` looks at the padding of each node's batch.
            with patch.object(gpu, "counts", Counter()):
                return result(*arguments)

        options = runs["text_classifier"] | LORA["text_classifier"] | ON_GPU
        with PretendGpu() as gpu, gpu.rounds() as rounds, patch.object(Call, "result", uncounted):
            train(options, num_nodes=nodes, rounds=2, out=tmp_path / str(nodes), quiet=True)
        return rounds[1]["uploads"], rounds[1]["waits"]

    assert second_round(2) == second_round(4) > (0, 0)


def on_fake_gpu(tensor):
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="cuda")


def run_backward_kernels(output):
    """Call each step of the graph by hand, since autograd's engine needs a real device."""
    seen, pending = set(), [output.grad_fn]
    while pending:
        step = pending.pop()
        if step is not None and step not in seen:
            seen.add(step)
            if not hasattr(step, "variable"):
                inputs = step._input_metadata
                step(*(torch.empty(i.shape, dtype=i.dtype, device="cuda") for i in inputs))
            pending += [earlier for earlier, _ in step.next_functions]
    return sum(hasattr(step, "variable") for step in seen)


def run_on_fake_gpu(network, shards, plan):
    """Train and test two replicas. Gives how many weights there are, and get a gradient."""
    replicas = Replicas(network, 1 if plan.execution == "loop" else 2, plan.constant)
    (batch,) = shards.batches(1, 0)
    real = replicas.weights, replicas.statistics, replicas.frozen, batch.inputs, batch.targets
    with FakeTensorMode():
        weights, statistics, frozen, *data = each(on_fake_gpu, real)
        data = each(lambda tensor: tensor[: replicas.count], data)
        with holding(replicas.template, frozen):
            leaves = {name: weight.requires_grad_() for name, weight in weights.items()}
            with plan.running(replicas.train(), leaves, statistics, *data) as outputs:
                reached = run_backward_kernels(outputs.trained)
            shared = plan.call.arguments(*each(lambda tensor: tensor[0], data))
            with torch.no_grad():
                tested = replicas.eval()(
                    weights, statistics, shared, True, plan.execution, plan.call
                )
    assert outputs.predictions.is_cuda
    assert tested.predictions.is_cuda
    return len(weights), reached


@pytest.fixture
def planned(runs, images, monkeypatch):
    """A built-in network, its data, and the plan that it gets on any device but a CPU."""
    monkeypatch.setattr("airfl_lightning.learning.plan.device_of", lambda _: torch.device("meta"))
    # It looks for zeros among its deviations, but a fake tensor has no values.
    monkeypatch.setattr("torchvision.transforms.Normalize.forward", lambda _, images: images)

    def plan(name):
        own = runs[name] | LORA[name] if name in runs else {"data.dataset": str(images)}
        run = assemble(resolve(own, {"model.network": name, "data.num_nodes": 2}, BATCHES))
        return run.model._trial.network, run.data.shards(range(2)), run.model.plan

    return plan


needs_cudnn = pytest.mark.skipif(not torch.backends.cudnn.is_available(), reason="a CPU-only torch")


@pytest.mark.slow
@needs_cudnn
@pytest.mark.filterwarnings("ignore:Accessing the data pointer")
@pytest.mark.parametrize("name", NETWORKS)
def test_cuda_has_kernels_for_every_network_on_its_planned_path(name, planned):
    weights, reached = run_on_fake_gpu(*planned(name))
    assert weights == reached


@pytest.mark.slow
@needs_cudnn
def test_fake_tensors_show_that_cudnn_refuses_the_cpus_path(planned):
    _, shards, plan = planned("cnn")
    network = nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4))
    run_on_fake_gpu(network, shards, plan)
    with pytest.raises(RuntimeError, match="is_contiguous inside of vmap"):
        run_on_fake_gpu(network, shards, replace(plan, execution="grouped"))
