"""Copies of one network, held as tensors with a leading node axis.

A node's hooks, shared and parametrised layers, and activation checkpointing act as in plain
PyTorch. What `forward` writes to a parameter, as `max_norm` does, is divided by `-lr` and sent with
the gradient. It is discarded in a test, and in a round whose rate is zero.
"""

import copy
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import Literal, Self

import torch
from torch import Tensor, nn
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.func import vmap

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.parts import each
from airfl_lightning.learning.calls import Arguments, Call, Outputs
from airfl_lightning.learning.conv_path import fast_convolutions
from airfl_lightning.learning.frozen import layers_at_rest, set_mode
from airfl_lightning.learning.linear_path import fast_linear_layers
from airfl_lightning.learning.modules import State, copy_module, holding

Execution = Literal["grouped", "batched", "vmap", "loop"]
NO_CHECKPOINTS = "Checkpointed layers cannot run under vmap."


class Replicas(nn.Module):
    """Each node has its own trainable parameters and buffers.

    Frozen parameters, and the buffers named as `constant`, are held once, in `template`.
    """

    def __init__(self, network: nn.Module, count: int, constant: Collection[str] = ()) -> None:
        super().__init__()
        trainable = {name: p for name, p in network.named_parameters() if p.requires_grad}
        if not trainable:
            raise InputError("`network` has no trainable parameters.")
        for name, parameter in trainable.items():
            if parameter.is_complex():
                raise InputError(f"`network` has a complex {name}. Keep its two parts as reals.")
            if parameter._post_accumulate_grad_hooks:
                raise InputError(
                    f"`network` has a hook that runs once {name} has its gradient, which its "
                    "replicas would lack. Use `register_hook`, or a Lightning callback."
                )
        #: The hooks on the original's parameters, which copies of a tensor do not keep.
        self.gradient_hooks = {
            name: list(p._backward_hooks.values())
            for name, p in trainable.items()
            if p._backward_hooks
        }
        self.count = count
        self._parameter_names = list(trainable)
        self._buffer_names = [name for name, _ in network.named_buffers() if name not in constant]
        #: The layers that stay in evaluation mode.
        self.at_rest = layers_at_rest(network)
        self.stacked = nn.ParameterList(_repeat(p, count) for p in trainable.values())
        for index, (name, buffer) in enumerate(network.named_buffers()):
            if name not in constant:
                self.register_buffer(f"buffer{index}", _repeat(buffer, count))
        self.template = copy_module(network)
        for parameter in self.template.parameters():  # A scripted module has no requires_grad_.
            parameter.detach_()
        for layer in self.template.modules():
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.sparse = False  # The same gradient, in the form that it is sent in.

    @property
    def weights(self) -> dict[str, nn.Parameter]:
        """The trainable parameters `[count, ...]`, by their names in the network."""
        return dict(zip(self._parameter_names, self.stacked, strict=True))

    @property
    def statistics(self) -> State:
        """The buffers `[count, ...]`, such as BatchNorm's running statistics."""
        return dict(zip(self._buffer_names, self.buffers(recurse=False), strict=True))

    @property
    def constants(self) -> State:
        """The buffers that all nodes share."""
        own = set(self._buffer_names)
        return {name: b for name, b in self.template.named_buffers() if name not in own}

    @property
    def frozen(self) -> State:
        """The parameters that all nodes share and none trains, and the constant buffers."""
        trainable = set(self._parameter_names)
        shared = {name: p for name, p in self.template.named_parameters() if name not in trainable}
        return shared | self.constants

    @property
    def bytes_per_node(self) -> int:
        """The size of one node's trainable parameters."""
        return sum(weight[0].nbytes for weight in self.stacked)

    def single(self) -> "Replicas":
        """One more replica, which shares all that is frozen. Its own tensors are yet to be set."""
        own = {id(b): b.new_empty(1, *b.shape[1:]) for b in self.statistics.values()}
        own |= {id(w): nn.Parameter(w.new_empty(1, *w.shape[1:])) for w in self.stacked}
        single = copy.deepcopy(self, own | {id(s): s for s in (self.template, self.gradient_hooks)})
        single.count = 1
        return single

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        set_mode(self.template, mode, self.at_rest)
        return self

    def resize(self, count: int) -> None:
        """Make room for another number of nodes, whose weights and buffers are yet to be set."""
        if count != self.count:
            self.count = count
            for tensor in (*self.stacked, *self.statistics.values()):
                tensor.data = tensor.new_empty(count, *tensor.shape[1:])

    def are_equal(self) -> bool:
        """Whether all have the same weights and buffers."""
        return all(
            not tensor.is_meta and torch.equal(tensor[1:], tensor[:-1])
            for tensor in (*self.stacked, *self.statistics.values())
        )

    def extract(self, row: int) -> nn.Module:
        """An independent copy of one replica, as a plain module in evaluation mode."""
        network = copy_module(self.template, share_frozen=False)
        own = dict(network.named_parameters()) | dict(network.named_buffers())
        with torch.no_grad():
            for name, weight in self.weights.items():
                own[name].copy_(weight[row]).requires_grad_()
            for name, statistic in self.statistics.items():
                own[name].copy_(statistic[row])
        return network.eval()

    def forward(
        self,
        weights: State,
        statistics: State,
        inputs: Arguments,
        shared: bool,
        execution: Execution,
        call: Call = Call(),  # noqa: B008 (it is frozen)
    ) -> Outputs:
        """Predictions `[g, n, ...]` of g replicas, whose `statistics` are updated in place.

        `inputs` are `[g, n, ...]`, or `[n, ...]` if `shared`. The loop takes one replica at a time.
        """
        with self.running(weights, statistics, inputs, shared, execution, call) as outputs:
            return outputs

    @contextmanager
    def running(
        self,
        weights: State,
        statistics: State,
        inputs: Arguments,
        shared: bool,
        execution: Execution,
        call: Call,
    ) -> Iterator[Outputs]:
        """As `forward`. A backward pass belongs inside, since it may run layers again."""

        def run(state: State, inputs: Arguments) -> tuple[Tensor, ...]:
            with holding(self.template, state):
                return call.outputs(self.template, inputs)

        state = weights | statistics
        is_fast = execution in ("grouped", "batched")
        with fast_linear_layers(self.template) if is_fast else nullcontext():
            if len(next(iter(weights.values()))) > 1:
                with (
                    disable_saved_tensors_hooks(NO_CHECKPOINTS),
                    fast_convolutions(self.template) if execution == "grouped" else nullcontext(),
                ):
                    outputs = vmap(run, in_dims=(0, None if shared else 0))(state, inputs)
                yield Outputs(*outputs)
            else:
                batch = inputs if shared else each(lambda tensor: tensor[0], inputs)
                own = {name: tensor[0] for name, tensor in state.items()}
                with holding(self.template, own):
                    yield Outputs(*(part[None] for part in call.outputs(self.template, batch)))
                for name, tensor in state.items():
                    if own[name].data_ptr() != tensor.data_ptr():  # Its `.data` was replaced.
                        tensor.data.copy_(own[name].detach())


def select(state: dict[str, nn.Parameter] | State, rows: slice) -> State:
    """Views of some nodes' tensors, outside any autograd graph."""
    # Detached again, or a write in forward would cut a view of these off from their gradient.
    return {name: tensor.detach()[rows].detach() for name, tensor in state.items()}


def _repeat(tensor: Tensor, count: int) -> Tensor:
    return tensor.detach()[None].repeat(count, *[1] * tensor.ndim)
