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
from airfl_lightning.learning.calls import Arguments, Call, Outputs
from airfl_lightning.learning.frozen import layers_at_rest, may_be_constant, set_mode
from airfl_lightning.learning.modules import copy_module, device_of
from airfl_lightning.learning.replicas import Replicas, select


@dataclass(frozen=True)
class Trial:
    """A network, some samples, and how it takes them. Only copies of the network are run.

    There may be more `targets` than samples.
    """

    network: nn.Module
    samples: Inputs
    targets: Tensor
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
        if self.call.label_shape is not None:
            kind = "floats" if self.targets.is_floating_point() else "classes"
            advice += f" It gets the labels too, as {kind} (`task`), unless you name a `loss`."
        return f"`network` fails on a batch of shape {shapes}.{advice}"

    def arguments(self) -> Arguments:
        """A copy of the samples, on the network's device."""
        device = device_of(self.network)
        samples, targets = each(lambda t: t.to(device), (self.samples, self.targets[: self.count]))
        targets = targets.float() if targets.is_floating_point() else targets
        return self.call.arguments(samples, targets, copy=True)

    def copy(self, training: bool) -> nn.Module:
        """A copy of the network, in the mode that a replica would have."""
        return set_mode(copy_module(self.network), training, layers_at_rest(self.network))

    def result(self, network: nn.Module) -> Any:
        """What the network, or a copy, returns for the samples."""
        return self.call.result(network, self.arguments())

    def run(self, one: Replicas) -> Outputs:
        """What a single replica gives."""
        outputs: Outputs = one(
            one.weights, one.statistics, self.arguments(), True, "loop", self.call
        )
        return outputs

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
                outputs = self.run(one).predictions[0]
            yield outputs.detach()

    def outputs(self, training: bool = True, failure: str = "", shaken: bool = False) -> Tensor:
        """What a replica gives, with its graph. If `shaken`, its weights are first changed."""
        one = Replicas(self.network, 1).train(training)
        with self.running(failure):
            for weight in one.stacked if shaken else ():
                weight.data += torch.rand_like(weight).copysign(weight.data) / 2
            return self.run(one).predictions[0]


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
    network, arguments = trial.copy(training=True), trial.arguments()
    with trial.running(), Watch(lambda name, *_: name in asked) as watch:
        trial.call.result(network, arguments)
    return watch.has_seen


def draws_outside_torch(trial: Trial) -> bool:
    """Whether the network draws from NumPy's or Python's global generator."""
    networks = [trial.copy(training) for training in (True, False)]
    with trial.running():
        untouched = np.random.random(), random.random()
    with trial.running():
        for network in networks:
            trial.result(network)
        return (np.random.random(), random.random()) != untouched


def constant_buffers(trial: Trial) -> frozenset[str]:
    """The names of the buffers that all nodes can share, since no call writes to them."""
    if not (first := may_be_constant(trial.network)):
        return frozenset()
    one = Replicas(trial.network, 1)
    versions = {name: rows._version for name, rows in one.statistics.items()}
    for training in (True, False):
        with trial.running():
            trial.run(one.train(training))
    # BatchNorm's kernel and `.data` write without changing the version.
    return frozenset(
        name
        for name, rows in one.statistics.items()
        if name in first and rows._version == versions[name] and torch.equal(rows[0], first[name])
    )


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
            one.running(weights, statistics, trial.arguments(), True, "loop", trial.call) as given,
        ):
            outputs = given.trained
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
