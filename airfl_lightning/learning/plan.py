"""Choosing how to run a network's replicas, by trying it on a few blank samples.

The choice never rests on timing, so a run repeats bit for bit.
"""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.learning.replicas import Execution, Replicas, select

_MEBIBYTE = 2**20


@dataclass(frozen=True)
class ExecutionPlan:
    """The path to take, and the bytes of activations that one sample costs one replica."""

    execution: Execution
    bytes_per_sample: int

    def group_size(self, replicas: Replicas, samples: int) -> int:
        """How many replicas to run at once on `samples` samples each."""
        if self.execution == "loop":
            return 1
        # Both a gradient and a fast product can make up to two copies of a node's weights.
        cost = samples * self.bytes_per_sample + 2 * replicas.bytes_per_node
        return max(1, workspace_bytes(replicas) // cost)


def workspace_bytes(replicas: Replicas) -> int:
    """Room for temporaries: near cache size on a CPU, and enough to keep a GPU busy."""
    if replicas.stacked[0].is_cuda:
        return 512 * _MEBIBYTE
    # Tiny replicas cost no memory to speak of, but each further call costs them a millisecond.
    return (12 if replicas.count * replicas.bytes_per_node < _MEBIBYTE else 5) * _MEBIBYTE


def plan_execution(
    network: nn.Module, samples: Tensor, num_outputs: int, wanted: Execution | None
) -> ExecutionPlan:
    """Check that the network fits the data, and find the fastest path that it supports.

    `vmap` is told to refuse random layers. They take the loop, where each node has its own seed,
    so that the draws do not depend on how nodes are grouped or sharded.
    """
    pair = Replicas(network, 2)
    with seeded_torch(0):
        bytes_per_sample = _measure(pair, samples, num_outputs)
        for execution in [wanted] if wanted else ("batched", "vmap"):
            if execution == "loop":
                break
            try:
                _try_batching(pair, samples, execution)
            except Exception as error:  # Layers without a batching rule fail in many ways.
                if wanted:
                    raise InputError(
                        f"`execution` {wanted} cannot run this network; use auto or loop. "
                        f"{_first_line(error)}"
                    ) from error
            else:
                return ExecutionPlan(execution, bytes_per_sample)
    return ExecutionPlan("loop", bytes_per_sample)


def _measure(pair: Replicas, samples: Tensor, num_outputs: int) -> int:
    weights = {name: w.requires_grad_() for name, w in select(pair.weights, slice(1)).items()}
    statistics = select(pair.statistics, slice(1))
    held = {t.untyped_storage().data_ptr() for t in (samples, *pair.parameters(), *pair.buffers())}
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in held:
            saved[storage.data_ptr()] = storage.nbytes()
        return tensor

    try:
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda t: t):
            outputs = pair.train()(weights, statistics, samples, True, "loop")[0]
    except Exception as error:  # The user's network can fail in any way.
        raise InputError(
            f"`network` fails on a batch of shape {list(samples.shape)}. {_first_line(error)}"
        ) from error
    if outputs.shape != (len(samples), num_outputs):
        raise InputError(
            f"`network` gives outputs of shape {list(outputs.shape)} for "
            f"{len(samples)} samples, but the data needs {[len(samples), num_outputs]}."
        )
    # The backward pass and the loss need about as much again.
    return (2 * sum(saved.values()) + 4 * outputs.nbytes) // len(samples)


def _try_batching(pair: Replicas, samples: Tensor, execution: Execution) -> None:
    inputs = torch.stack([samples, samples])
    with warnings.catch_warnings(), torch.enable_grad():
        warnings.filterwarnings("error", message=".*batching rule.*")  # A slow loop in disguise.
        pair.train()(pair.weights, pair.statistics, inputs, False, execution).sum().backward()
        with torch.no_grad():
            pair.eval()(pair.weights, pair.statistics, samples, True, execution)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
