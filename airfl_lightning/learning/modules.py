"""Copying a user's module, and running it on other tensors."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

State = dict[str, Tensor]


def copy_module(network: nn.Module, share_frozen: bool = True) -> nn.Module:
    """A deep copy, even where layers keep results of their last call, as `weight_norm` does.

    Frozen parameters share the original's memory by default, so a large base is held once.
    """
    registered = {id(tensor) for tensor in (*network.parameters(), *network.buffers())}
    copies: dict[int, Any] = {
        id(parameter): copy.copy(parameter)
        for parameter in network.parameters()
        if share_frozen and type(parameter) is nn.Parameter and not parameter.requires_grad
    }
    for layer in network.modules():
        for tensor in _tensors_in(list(vars(layer).values())):
            if id(tensor) not in registered and not isinstance(tensor, nn.Parameter):
                try:
                    copies[id(tensor)] = tensor.detach().clone()
                except RuntimeError:  # It is left over from `vmap`, and holds nothing.
                    copies[id(tensor)] = None
    return copy.deepcopy(network, copies)


@contextmanager
def holding(network: nn.Module, state: State) -> Iterator[None]:
    """Put these tensors in place of the named ones, wherever those occur in the network.

    A tensor that a layer assigns to its buffer meanwhile is copied into `state`. This is not
    `torch.func.functional_call`, which loses track of a layer that has two names, and ends before
    the backward pass, in which checkpointed layers run again.
    """
    names = {id(t): name for name, t in (*network.named_parameters(), *network.named_buffers())}
    slots: list[tuple[Any, str, Tensor, Tensor]] = [
        (table, key, own, state[names[id(own)]])
        for layer in network.modules()
        for table in (layer._parameters, layer._buffers)
        for key, own in table.items()
        if own is not None and names.get(id(own)) in state
    ]
    try:
        for table, key, _, given in slots:
            table[key] = given
        yield
        for table, key, _, given in slots:
            if table[key] is not given:
                given.copy_(table[key].detach())
    finally:
        for table, key, own, _ in slots:
            table[key] = own


@contextmanager
def replacing_forward(
    network: nn.Module, kind: type[nn.Module], forward: Callable[[Any, Tensor], Tensor]
) -> Iterator[None]:
    """Have the layers of exactly this class call `forward(layer, input)`."""
    layers = [
        layer for layer in network.modules() if type(layer) is kind and "forward" not in vars(layer)
    ]
    for layer in layers:
        vars(layer)["forward"] = partial(forward, layer)
    try:
        yield
    finally:
        for layer in layers:
            del vars(layer)["forward"]


def device_of(network: nn.Module) -> torch.device:
    """Where its first parameter is."""
    return next((parameter.device for parameter in network.parameters()), torch.device("cpu"))


def may_write_to_inputs(network: nn.Module) -> bool:
    """False only for torch's own layers. A trial would miss a write that depends on the data."""
    return not all(
        type(layer).__module__.startswith("torch.nn.modules.")
        and not getattr(layer, "inplace", False)
        and not (layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer))
        # What follows a layer with weights gets that layer's output.
        for layer in _up_to_first_weights(network)
    )


def _up_to_first_weights(network: nn.Module) -> Iterator[nn.Module]:
    for layer in network.modules():
        yield layer
        if type(layer) in (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d):
            return


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(member)
