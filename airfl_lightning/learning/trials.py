"""Running one copy of a user's network on a few samples, to learn what it does."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.data.parts import Inputs, each, tensors_of
from airfl_lightning.learning.calls import Arguments, Call
from airfl_lightning.learning.modules import copy_module, device_of
from airfl_lightning.learning.replicas import Replicas, select


@dataclass(frozen=True)
class Trial:
    """A network, some samples, and how it takes them. Only copies of the network are run."""

    network: nn.Module
    samples: Inputs
    call: Call

    @property
    def count(self) -> int:
        """The number of samples."""
        return len(tensors_of(self.samples)[0])

    @property
    def failure(self) -> str:
        """The sentence that opens a message about the network's own error."""
        shapes = each(lambda tensor: list(tensor.shape), self.samples)  # type: ignore[arg-type, return-value]
        advice = " `features` chooses among the items' keys." if isinstance(shapes, dict) else ""
        return f"`network` fails on a batch of shape {shapes}.{advice}"

    def arguments(self) -> Arguments:
        """A copy of the samples, on the network's device."""
        device = device_of(self.network)
        return self.call.arguments(each(lambda t: t.to(device), self.samples), copy=True)

    @contextmanager
    def running(self, failure: str = "") -> Iterator[None]:
        """With gradients and seeded generators. `failure` opens the message of any error."""
        with (
            blaming(failure or self.failure),
            seeded_globals(0, device=device_of(self.network)),
            torch.enable_grad(),
        ):
            yield

    def scrambled_outputs(self, training: bool, count: int) -> Iterator[Tensor]:
        """What a replica gives with each of so many draws of large weights."""
        one = Replicas(self.network, 1).train(training)
        draws = torch.Generator().manual_seed(0)
        for _ in range(count):
            for weight in one.stacked:
                weight.data.copy_(3 * torch.randn(weight.shape, generator=draws))
            with self.running():
                outputs = one(one.weights, one.statistics, self.arguments(), True, "loop")[0]
            yield outputs.detach()

    def outputs(self, training: bool = True, failure: str = "", shaken: bool = False) -> Tensor:
        """What a replica gives, with its graph. If `shaken`, its weights are first changed."""
        one = Replicas(self.network, 1).train(training)
        with self.running(failure):
            for weight in one.stacked if shaken else ():
                weight.data += torch.rand_like(weight).copysign(weight.data) / 2
            outputs: Tensor = one(one.weights, one.statistics, self.arguments(), True, "loop")[0]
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
        raise InputError(f"{failure} {first_line(error)}") from error


def first_line(error: Exception) -> str:
    """The error's type, and the first line of its message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def looks_at_autograd(trial: Trial) -> bool:
    """Whether the network has backward hooks, or asks if a tensor has a gradient.

    Under `vmap` no tensor admits to one, so such hooks and branches would be skipped in silence.
    """
    asked = {"requires_grad", "grad_fn", "register_hook", "retain_grad"}
    network, arguments = copy_module(trial.network).train(), trial.arguments()
    with trial.running(), Watch(lambda name, *_: name in asked) as watch:
        arguments.given_to(network)
    return watch.has_seen


def draws_outside_torch(trial: Trial) -> bool:
    """Whether the network draws from NumPy's or Python's global generator."""
    network = copy_module(trial.network)
    with trial.running():
        untouched = np.random.random(), random.random()
    with trial.running():
        for training in (True, False):
            trial.arguments().given_to(network.train(training))
        return (np.random.random(), random.random()) != untouched


def check_repeats(trial: Trial) -> None:
    """Refuse a network that remembers earlier calls in anything but its weights and buffers."""
    one, results = Replicas(trial.network, 1).train(), []
    for _ in range(2):
        weights, statistics = (
            {name: tensor.clone() for name, tensor in select(state, slice(1)).items()}
            for state in (one.weights, one.statistics)
        )
        for weight in weights.values():
            weight.requires_grad_()
        with (
            trial.running(),
            one.running(weights, statistics, trial.arguments(), True, "loop") as outputs,
        ):
            outputs.backward(torch.rand_like(outputs))
        gradients = [weight.grad for weight in weights.values() if weight.grad is not None]
        results.append(torch.cat([t.detach().flatten().float() for t in (outputs, *gradients)]))
    first, second = results
    tolerance = 1e-5 if first.is_cpu else 1e-2  # A GPU's sums have no fixed order.
    if first.shape != second.shape or (first - second).norm() > tolerance * first.norm():
        raise InputError(
            "`network` gives another result when it is called again with the same weights, samples "
            "and seed. It keeps state in a Python attribute, a global or a generator of its own, "
            "which all nodes would share and no checkpoint would hold. Keep that state in a buffer "
            "(`register_buffer`), and draw from torch's global generator."
        )


def check_gradient_hooks(network: nn.Module) -> None:
    """Refuse a hook on a parameter that reads the original's weights, which never change."""
    names = {id(p): name for name, p in network.named_parameters() if p.requires_grad}

    def reads_weights(_: str, given: Any, result: Any) -> bool:
        return isinstance(result, Tensor) and any(id(t) in names for t in tensors_of(given))

    for parameter in (p for p in network.parameters() if id(p) in names):
        for hook in (parameter._backward_hooks or {}).values():
            opening = f"`network` has a hook on the gradient of {names[id(parameter)]}"
            gradient = torch.ones_like(parameter)
            with blaming(f"{opening}, which fails."), Watch(reads_weights) as watch:
                hook(gradient)
            if watch.has_seen:
                raise InputError(
                    f"{opening} that reads the original's weights, not each node's own. "
                    "Use `penalty` for a term that depends on the weights."
                )


class Watch(TorchFunctionMode):
    """Notes whether `matches(name, arguments, result)` holds for any function or property."""

    def __init__(self, matches: Callable[[str, Any, Any], bool]) -> None:
        super().__init__()
        self._matches, self.has_seen = matches, False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")  # type: ignore[attr-defined]
        self.has_seen |= self._matches(name, (*args, kwargs), result)
        return result
