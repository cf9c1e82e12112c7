"""Optimizers that run at the server, where one copy of their state serves all nodes."""

from torch import Tensor

from airfl_lightning.aggregation.stages import Server
from airfl_lightning.core.errors import check_number
from airfl_lightning.wireless.context import Context


class Momentum(Server):
    """Sends the velocity v = momentum v + estimate, as in `torch.optim.SGD`.

    Args:
        momentum: The share of the velocity that is kept.
    """

    def __init__(self, momentum: float = 0.9) -> None:
        check_number("momentum", momentum, at_least=0, below=1)
        self.momentum = momentum

    def update(self, estimate: Tensor, context: Context) -> Tensor:
        state = context.state
        velocity: Tensor = self.momentum * state.get("velocity", 0) + estimate
        state["velocity"] = velocity
        return velocity.clone()


class Adam(Server):
    """Sends the direction of `torch.optim.Adam`, which the nodes scale by their learning rate.

    Args:
        beta1: The decay of the estimates' running mean.
        beta2: The decay of their running mean square.
        eps: Added to the root mean square.
    """

    def __init__(self, beta1: float = 0.9, beta2: float = 0.999, eps: float = 1e-8) -> None:
        check_number("beta1", beta1, at_least=0, below=1)
        check_number("beta2", beta2, at_least=0, below=1)
        check_number("eps", eps, at_least=1e-30)  # Single precision.
        self.beta1, self.beta2, self.eps = beta1, beta2, eps

    def update(self, estimate: Tensor, context: Context) -> Tensor:
        state = context.state
        steps = state["steps"] = state.get("steps", 0) + 1
        state["mean"] = self.beta1 * state.get("mean", 0) + (1 - self.beta1) * estimate
        state["square"] = self.beta2 * state.get("square", 0) + (1 - self.beta2) * estimate**2
        size = (state["square"] / (1 - self.beta2**steps)).sqrt() + self.eps
        direction: Tensor = state["mean"] / (1 - self.beta1**steps) / size
        return direction
