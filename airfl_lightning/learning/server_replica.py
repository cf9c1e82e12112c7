"""The model that the server can really hold, for resynchronising and measuring the nodes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from airfl_lightning.core.tensors import mean_square_distance
from airfl_lightning.learning.matrix import give_gradients


class ServerReplica:
    """Starts from the nodes' common model, and follows the server's own noisy uplink estimates.

    It runs the nodes' optimizer with their current settings, so it also holds momentum that the
    nodes can adopt.
    """

    def __init__(self, node_optimizer: Optimizer) -> None:
        self._node_optimizer = node_optimizer
        self._own: dict[Tensor, Tensor] = {}
        groups = []
        for group in node_optimizer.param_groups:
            copies = {stacked: stacked.detach()[:1].clone() for stacked in group["params"]}
            self._own |= copies
            groups.append({**group, "params": list(copies.values())})
        self._optimizer = type(node_optimizer)(groups)  # type: ignore[call-arg]

    def step(self, parameters: list[Tensor], estimate: Tensor) -> None:
        """Apply an estimate `[d]` of the gradient of these stacked parameters."""
        for own, nodes in zip(
            self._optimizer.param_groups, self._node_optimizer.param_groups, strict=True
        ):
            own.update({key: value for key, value in nodes.items() if key != "params"})
        give_gradients([self._own[stacked] for stacked in parameters], estimate[None])
        self._optimizer.step()
        self._optimizer.zero_grad()

    def weights(self, stacked: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Its own version of each of these stacked parameters, without the node axis."""
        return {name: self._own[nodes][0] for name, nodes in stacked.items()}

    @torch.no_grad()
    def errors(self) -> Tensor:
        """Each node's mean squared distance per entry from the server's model."""
        pairs = [(nodes, own) for nodes, own in self._own.items() if nodes.requires_grad]
        squares = [
            own.numel() * mean_square_distance(nodes.reshape(len(nodes), -1), own.flatten())
            for nodes, own in pairs
        ]
        return torch.stack(squares).sum(dim=0) / sum(own.numel() for _, own in pairs)

    @torch.no_grad()
    def overwrite_nodes(self) -> int:
        """Give every node the server's parameters and optimizer state; returns the bits sent."""
        bits = 0
        for stacked, own in self._own.items():
            if not stacked.requires_grad:
                continue
            pairs = [(stacked, own)] + [
                (self._node_optimizer.state[stacked][key], value)
                for key, value in self._optimizer.state.get(own, {}).items()
                if isinstance(value, Tensor) and value.shape == own.shape
            ]
            for target, source in pairs:
                target.copy_(source)
                bits += 8 * source.nbytes
        return bits

    def state_dict(self) -> dict[str, Any]:
        """Tensors only, so that it loads with `weights_only=True`."""
        return {
            "parameters": list(self._own.values()),
            "optimizer": self._optimizer.state_dict()["state"],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The inverse of `state_dict`."""
        for own, saved in zip(self._own.values(), state["parameters"], strict=True):
            own.copy_(saved)
        self._optimizer.load_state_dict(
            self._optimizer.state_dict() | {"state": state["optimizer"]}
        )
