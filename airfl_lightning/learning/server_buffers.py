"""The buffers with which the server's model is tested. They are never sent, and cost nothing."""

import torch
from torch import Tensor, nn

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.learning.modules import State


def mean_buffers(buffers: State, weights: Real, shard: NodeShard) -> State:
    """The nodes' weighted mean of each buffer, or the first node's if it is not floating."""

    def mean(rows: Tensor) -> Tensor:
        if not rows.is_floating_point():
            return shard.share(rows[0].cpu())[0].to(rows.device, copy=True)
        shares = torch.tensor((weights / weights.sum())[shard.rows], device=rows.device)
        return shard.sum(torch.tensordot(shares, rows.double(), 1)).to(rows.dtype)

    return {name: mean(rows) for name, rows in buffers.items()}


def as_if_from_server(network: nn.Module, before: State, after: State, server: State) -> State:
    """The nodes' buffers `after` a round, had their running statistics begun at the server's.

    A node's own statistics may be hundreds of rounds old, and would spoil the server's test.
    """
    moved = dict(after)
    for prefix, layer in network.named_modules():
        path = f"{prefix}." if prefix else ""
        counter = f"{path}num_batches_tracked"
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) and counter in after:
            # Without momentum a layer keeps the mean of all batches; the server, of the round's.
            steps = (after[counter] - before[counter]).double()[:, None]
            for name in (f"{path}running_mean", f"{path}running_var"):
                if layer.momentum is None:
                    kept = before[counter][:, None] / steps.clamp(min=1)
                    change = kept * (after[name] - before[name])
                else:
                    change = (1 - layer.momentum) ** steps * (server[name] - before[name])
                moved[name] = after[name] + change.to(after[name].dtype)
    return moved
