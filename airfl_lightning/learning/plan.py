"""Choosing how to run a network's replicas, by trying it on a few samples.

The choice never rests on timing, so a run repeats bit for bit.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.autograd.graph import disable_saved_tensors_hooks

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.learning.modules import may_write_to_inputs
from airfl_lightning.learning.replicas import NO_CHECKPOINTS, Execution, Replicas, State, select

_MEBIBYTE = 2**20
_COPIED_BYTES = 2**25


@dataclass(frozen=True)
class ExecutionPlan:
    """The path to take, and the bytes of activations that one sample costs one replica.

    `copied_bytes` is the size of a sample if the network must get copies, and otherwise 0.
    """

    execution: Execution
    bytes_per_sample: int
    copied_bytes: int = 0

    def group_size(self, replicas: Replicas, samples: int) -> int:
        """How many replicas to run at once on `samples` samples each."""
        if self.execution == "loop":
            return 1
        # Both a gradient and a fast product can make up to two copies of a node's weights.
        cost = samples * self.bytes_per_sample + 2 * replicas.bytes_per_node
        room = workspace_bytes(replicas)
        return max(1, min(room // cost, self.samples_to_copy(replicas) // samples))

    def samples_to_copy(self, replicas: Replicas) -> int:
        """The most samples that one call should be given."""
        return max(_COPIED_BYTES, workspace_bytes(replicas)) // max(1, self.copied_bytes)

    def weights_handed_over(self, weights: State) -> State:
        """Weights that the network is free to write to, if it might: only the loop allows that."""
        return {n: w.clone() for n, w in weights.items()} if self.execution == "loop" else weights

    def handed_over(self, inputs: Tensor) -> Tensor:
        """Inputs that the network is free to write to, if it might."""
        return inputs.clone() if self.copied_bytes else inputs


def workspace_bytes(replicas: Replicas) -> int:
    """Room for temporaries: near cache size on a CPU, and enough to keep a GPU busy."""
    if replicas.stacked[0].is_cuda:
        return 512 * _MEBIBYTE
    held = replicas.count * replicas.bytes_per_node
    # Tiny replicas cost no memory to speak of, but each further call costs them a millisecond.
    return 14 * _MEBIBYTE if held < _MEBIBYTE else min(max(5 * _MEBIBYTE, held), 14 * _MEBIBYTE)


def plan_execution(
    network: nn.Module, samples: Tensor, num_outputs: int, wanted: Execution | None
) -> ExecutionPlan:
    """Check that the network fits the data, and find the fastest path that it supports.

    `vmap` is told to refuse random layers. They take the loop, where each node has its own seed,
    so that the draws do not depend on how nodes are grouped or sharded.
    """
    with seeded_torch(0):
        bytes_per_sample = _measure(network, samples, num_outputs)
        copied_bytes = samples[0].nbytes if may_write_to_inputs(network) else 0
        paths: list[Execution] = ["batched", "vmap"]
        if any(type(layer) is nn.Conv2d for layer in network.modules()):
            paths.insert(0, "grouped")
        for execution in [wanted] if wanted else paths:
            if execution == "loop":
                break
            try:
                _try_path(network, samples, execution)
            except Exception as error:  # Layers without a batching rule fail in many ways.
                if ran_out_of_memory(error):
                    raise
                if wanted:
                    raise InputError(
                        f"`execution` {wanted} cannot run this network; use auto or loop. "
                        f"{_first_line(error)}"
                    ) from error
            else:
                return ExecutionPlan(execution, bytes_per_sample, copied_bytes)
        with blaming(_fails_on(samples)):
            _try_path(network, samples, "loop")
    return ExecutionPlan("loop", bytes_per_sample, copied_bytes)


def trial_outputs(
    network: nn.Module, samples: Tensor, failure: str = "", training: bool = True
) -> Tensor:
    """What a replica gives, with its graph. `failure` opens the message if it fails."""
    one = Replicas(network, 1).train(training)
    with blaming(failure or _fails_on(samples)), seeded_torch(0), torch.enable_grad():
        outputs: Tensor = one(one.weights, one.statistics, samples.clone(), True, "loop")[0]
    return outputs


@contextmanager
def blaming(failure: str) -> Iterator[None]:
    """Report any error of the user's network after this sentence."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if ran_out_of_memory(error):
            raise
        raise InputError(f"{failure} {_first_line(error)}") from error


def _measure(network: nn.Module, samples: Tensor, num_outputs: int) -> int:
    one, inputs = Replicas(network, 1).train(), samples.clone()
    weights = {name: w.requires_grad_() for name, w in select(one.weights, slice(1)).items()}
    held = {t.untyped_storage().data_ptr() for t in (inputs, *one.parameters(), *one.buffers())}
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            storage = tensor.untyped_storage()
            if storage.data_ptr() not in held:
                saved[storage.data_ptr()] = storage.nbytes()
        return tensor

    # A gradient that reaches these has gone round the replica's own weights.
    bypassed = [(n, p.requires_grad_()) for n, p in one.template.named_parameters() if n in weights]
    bypassed += [(n, p) for n, p in network.named_parameters() if n in weights]
    with (
        blaming(_fails_on(samples)),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(count, lambda t: t),
    ):
        outputs = one(weights, one.statistics, inputs, True, "loop")[0]
    if outputs.shape != (len(samples), num_outputs):
        raise InputError(
            f"`network` gives outputs of shape {list(outputs.shape)} for "
            f"{len(samples)} samples, but the data needs {[len(samples), num_outputs]}."
        )
    leaves = _leaves(outputs)
    for name in (name for name, parameter in bypassed if id(parameter) in leaves):
        raise InputError(
            f"`network` reaches {name} through a closure or a plain list, so replicas could not "
            "each have their own. Reach it through self, in a method."
        )
    # The backward pass and the loss need about as much again.
    return (2 * sum(saved.values()) + 4 * outputs.nbytes) // len(samples)


def _leaves(outputs: Tensor) -> set[int]:
    seen, pending = set(), [outputs.grad_fn]
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen.add(step)
            pending += [earlier for earlier, _ in step.next_functions]
    return {id(step.variable) for step in seen if hasattr(step, "variable")}


def _try_path(network: nn.Module, samples: Tensor, execution: Execution) -> None:
    """Do all that a run will: train and test, twice, in a group and alone, and copy a replica."""
    counts = (1,) if execution == "loop" else (2, 1)
    if execution != "loop" and any(
        getattr(layer, "padding_idx", None) is not None for layer in network.modules()
    ):
        raise ValueError("vmap keeps the gradient off an embedding's padding for one node only.")
    replicas = Replicas(network, counts[0])
    versions = [weight._version for weight in replicas.stacked]
    # Also when alone: some networks checkpoint only outside vmap, and would differ by group.
    unhooked = nullcontext() if execution == "loop" else disable_saved_tensors_hooks(NO_CHECKPOINTS)
    with warnings.catch_warnings(), unhooked:
        warnings.filterwarnings("error", message=".*batching rule.*")  # A slow loop in disguise.
        for count in (counts[0], *counts):
            weights, statistics = (
                select(state, slice(count)) for state in (replicas.weights, replicas.statistics)
            )
            leaves = {name: weight.requires_grad_() for name, weight in weights.items()}
            inputs = torch.stack([samples] * count)
            with (
                torch.enable_grad(),
                replicas.train().running(leaves, statistics, inputs, False, execution) as outputs,
            ):
                outputs.sum().backward()
            with torch.no_grad():
                tested = replicas.eval()(weights, statistics, samples.clone(), True, execution)
            if tested.shape != outputs.shape:
                raise ValueError(f"its outputs have shape {list(tested.shape[1:])} in testing")
    if execution != "loop" and versions != [weight._version for weight in replicas.stacked]:
        raise ValueError("it writes to its own parameters.")
    replicas.extract(0)


def _fails_on(samples: Tensor) -> str:
    return f"`network` fails on a batch of shape {list(samples.shape)}."


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
