"""Choosing how to run a network's replicas, by trying it on a few samples.

The choice never rests on timing, so a run repeats bit for bit.

The first of these paths that works is taken:

- `grouped`: most convolutional networks, on a CPU.
- `batched`: most other networks.
- `vmap`: networks that call `.view` on a linear layer's output.
- `loop`: random layers, backward hooks, LSTMs, BatchNorm with `momentum=None`, embeddings with
  `padding_idx`, checkpointing, branches on data, and writes to parameters.
"""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.seeding import seeded_globals, seeded_torch
from airfl_lightning.data.parts import Inputs, each, tensors_of
from airfl_lightning.learning.calls import Call, Outputs
from airfl_lightning.learning.modules import State, copy_module, device_of, may_write_to_inputs
from airfl_lightning.learning.replicas import NO_CHECKPOINTS, Execution, Replicas, select
from airfl_lightning.learning.trials import (
    Trial,
    Watch,
    constant_buffers,
    draws_outside_torch,
    first_line,
    looks_at_autograd,
)

_MEBIBYTE = 2**20
_COPIED_BYTES = 2**25


@dataclass(frozen=True)
class ExecutionPlan:
    """The path to take, and the bytes of activations that one sample costs one replica.

    `copied_bytes` is the size of a sample if the network must get copies, and otherwise 0.
    `loops_for_hooks` is set if only the network's hooks keep it from a faster path.
    `constant` names the buffers that all nodes share.
    """

    execution: Execution
    bytes_per_sample: int
    copied_bytes: int = 0
    call: Call = Call()  # noqa: RUF009 (it is frozen)
    draws_outside_torch: bool = False
    loops_for_hooks: bool = False
    constant: frozenset[str] = frozenset()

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
        is_loop = self.execution == "loop"
        return {name: w.clone() if is_loop else w.detach() for name, w in weights.items()}

    def running(
        self,
        replicas: Replicas,
        weights: State,
        statistics: State,
        inputs: Inputs,
        targets: Tensor,
        shared: bool = False,
    ) -> AbstractContextManager[Outputs]:
        """`Replicas.running` on a batch, which the network is free to write to if it might."""
        arguments = self.call.arguments(inputs, targets, copy=bool(self.copied_bytes))
        return replicas.running(weights, statistics, arguments, shared, self.execution, self.call)

    def tested(
        self, replicas: Replicas, rows: slice, inputs: Inputs, targets: Tensor, shared: bool
    ) -> Outputs:
        """The outputs of some replicas, which stay as they are: no test may change the training."""
        weights = self.weights_handed_over(select(replicas.weights, rows))
        statistics = {name: t.clone() for name, t in select(replicas.statistics, rows).items()}
        with self.running(replicas, weights, statistics, inputs, targets, shared) as outputs:
            return outputs

    @contextmanager
    def seeded(self, seed: int, device: torch.device) -> Iterator[None]:
        """Seed the generators that the network draws from."""
        others = seeded_globals(seed) if self.draws_outside_torch else nullcontext()
        with others, seeded_torch(seed, device):
            yield


def workspace_bytes(replicas: Replicas) -> int:
    """Room for temporaries: near cache size on a CPU, and enough to keep a GPU busy."""
    if replicas.stacked[0].is_cuda:
        return 512 * _MEBIBYTE
    held = replicas.count * replicas.bytes_per_node
    # Tiny replicas cost no memory to speak of, but each further call costs them a millisecond.
    return 14 * _MEBIBYTE if held < _MEBIBYTE else min(max(5 * _MEBIBYTE, held), 14 * _MEBIBYTE)


def plan_execution(trial: Trial, wanted: Execution | Literal["auto"]) -> ExecutionPlan:
    """Find the fastest path that the network supports on its device.

    `vmap` is told to refuse random layers. They take the loop, where each node has its own seed,
    so that the draws do not depend on how nodes are grouped or sharded.
    """
    network = trial.network
    copied_bytes = sample_bytes(trial.samples) if may_write_to_inputs(network) else 0
    loop = ExecutionPlan(
        "loop", _measure(trial), copied_bytes, trial.call, draws_outside_torch(trial)
    )
    loop = replace(loop, constant=constant_buffers(trial))
    paths: list[Execution] = ["batched", "vmap"]
    # Its layout is for a CPU's kernels, and cuDNN's BatchNorm cannot take it under vmap.
    if device_of(network).type == "cpu" and any(type(m) is nn.Conv2d for m in network.modules()):
        paths.insert(0, "grouped")
    for execution in paths if wanted == "auto" else [wanted]:
        if execution == "loop":
            break
        obstacle = _obstacle(trial, loop, execution)
        if not obstacle and looks_at_autograd(trial):
            obstacle = "Its backward hooks, or its tests of requires_grad, would be skipped."
            loop = replace(loop, loops_for_hooks=True)
        if not obstacle:
            return replace(loop, execution=execution)
        if wanted != "auto":
            raise InputError(
                f"`execution` {wanted} cannot run this network; use auto or loop. {obstacle}"
            )
    with trial.running():
        _try_path(trial, "loop", loop.constant)
    return loop


def sample_bytes(inputs: Inputs) -> int:
    """The size of one sample."""
    return sum(tensor[0].nbytes for tensor in tensors_of(inputs))


def _obstacle(trial: Trial, loop: ExecutionPlan, execution: Execution) -> str:
    """Why the network cannot run under `vmap` in this way, if it cannot."""
    if loop.draws_outside_torch:
        return "The nodes of a group would share its draws from NumPy or Python."
    if any(getattr(layer, "padding_idx", None) is not None for layer in trial.network.modules()):
        return "vmap keeps the gradient off an embedding's padding for one node only."
    try:
        with seeded_torch(0, device_of(trial.network)):
            _try_path(trial, execution, loop.constant)
    except Exception as error:  # Layers without a batching rule fail in many ways.
        if ran_out_of_memory(error):
            raise
        return first_line(error)
    return ""


def _measure(trial: Trial) -> int:
    """The bytes of activations for one sample."""
    network, one, inputs = trial.network, Replicas(trial.network, 1).train(), trial.arguments()
    weights = {name: w.requires_grad_() for name, w in select(one.weights, slice(1)).items()}
    given = (*tensors_of(inputs), *one.parameters(), *one.buffers())
    held = {tensor.untyped_storage().data_ptr() for tensor in given}
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            storage = tensor.untyped_storage()
            if storage.data_ptr() not in held:
                saved[storage.data_ptr()] = storage.nbytes()
        return tensor

    made = [0]

    def note_size(name: str, arguments: Any, result: Any) -> bool:
        is_plain = type(result) is Tensor and result.layout == torch.strided
        if is_plain and result.untyped_storage().data_ptr() not in held:
            made.append(result.untyped_storage().nbytes())
        return False

    # A gradient that reaches these has gone round the replica's own weights.
    bypassed = [(n, p.requires_grad_()) for n, p in one.template.named_parameters() if n in weights]
    bypassed += [(n, p) for n, p in network.named_parameters() if n in weights]
    with trial.running(), saved_tensors_hooks(count, lambda t: t), Watch(note_size):
        outputs = one(weights, one.statistics, inputs, True, "loop", trial.call)
    leaves = _leaves(outputs.trained)
    for name in (name for name, parameter in bypassed if id(parameter) in leaves):
        raise InputError(
            f"`network` reaches {name} through a closure or a plain list, so replicas could not "
            "each have their own. Reach it through self, in a method."
        )
    # The backward pass and the loss need about as much again.
    trained = 2 * sum(saved.values()) + 4 * outputs.predictions.nbytes
    # A frozen body saves nothing, but a layer's input and output must still fit.
    return max(trained, 2 * max(made)) // trial.count


def _leaves(outputs: Tensor) -> set[int]:
    seen, pending = set(), [outputs.grad_fn]
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen.add(step)
            pending += [earlier for earlier, _ in step.next_functions]
    return {id(step.variable) for step in seen if hasattr(step, "variable")}


def _try_path(trial: Trial, execution: Execution, constant: frozenset[str]) -> None:
    """Do all that a run will: train and test, twice, in a group and alone, and copy a replica."""
    counts = (1,) if execution == "loop" else (2, 1)
    replicas = Replicas(trial.network, counts[0], constant)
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
            inputs = each(lambda t, count=count: torch.stack([t] * count), trial.arguments())  # type: ignore[misc]
            running = replicas.running(leaves, statistics, inputs, False, execution, trial.call)
            replicas.train()
            with torch.enable_grad(), running as outputs:
                outputs.trained.sum().backward()
            with torch.no_grad():
                replicas.eval()(weights, statistics, trial.arguments(), True, execution, trial.call)
    if execution != "loop" and versions != [weight._version for weight in replicas.stacked]:
        raise ValueError("it writes to its own parameters.")
    copy_module(replicas.template)
