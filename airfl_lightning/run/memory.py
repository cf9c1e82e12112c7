"""Estimating a run's peak memory, so that one that cannot fit is refused at once."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import available_memory, shared_memory, ulimit_headroom
from airfl_lightning.data import DataSummary
from airfl_lightning.learning import Recipe
from airfl_lightning.options import Options
from airfl_lightning.run.ranks import Layout


@dataclass(frozen=True)
class RunSize:
    """Everything besides the network that sets how much memory a run takes."""

    options: Options
    data: DataSummary
    recipe: Recipe
    layout: Layout
    double_precision: bool

    def estimate(self, network: nn.Module | None, bytes_per_sample: int = 0) -> dict[str, int]:
        """One rank's bytes, by what they hold."""
        size = 8 if self.double_precision else 4
        num_nodes = len(self.data.shard_sizes)
        nodes = math.ceil(num_nodes / self.layout.world_size)
        trainable = [
            p.numel()
            for p in (network.parameters() if network is not None else ())
            if p.requires_grad and not isinstance(p, nn.UninitializedParameter)
        ]
        # Weights and gradients, and the optimizer's state and temporaries.
        copies = 2 + bool(self.recipe.momentum)
        copies += 3 * (self.recipe.optimizer == "adam")
        samples = int(self.data.shard_sizes.sum()) * nodes // num_nodes + self.data.num_test
        batch = min(self.options["data.batch_size"] or math.inf, self.data.shard_sizes.max())
        antennas = self.options.get("radio.num_antennas", 0)
        return {
            f"{nodes:,} replicas of {sum(trainable):,} parameters (--data.num_nodes, "
            "--model.network, or shard with --trainer.devices)": (
                (nodes * copies + 6) * sum(trainable) * size
            ),
            "one node's activations (--data.batch_size)": int(batch) * bytes_per_sample * size // 4,
            "the data (--data.dataset)": samples * math.prod(self.data.input_shape) * size,
            "channels (--radio.num_antennas)": 128 * antennas * (antennas + num_nodes),
        }

    def check(self, network: nn.Module | None, bytes_per_sample: int = 0, state: int = 0) -> None:
        """Raise `InputError` with the estimate if it is more than there was at the first check."""
        parts = self.estimate(network, bytes_per_sample)
        parts["the stages' state (--data.num_nodes, --codec, --server, --aggregator)"] = state
        for ranks, free, where in self._budgets:
            if (needed := sum(parts.values()) * ranks) > free:
                raise InputError(
                    f"This run needs about {min(needed, 10**30) / 2**30:,.1f} GiB of memory, but "
                    f"{free / 2**30:,.1f} GiB are available {where}. "
                    f"The largest part is {max(parts, key=parts.__getitem__)}."
                )

    @cached_property
    def _budgets(self) -> list[tuple[int, int, str]]:
        """Each amount of free memory, with the number of ranks that share it and its place."""
        if self.layout.gpus:
            return [(1, torch.cuda.mem_get_info(self.layout.gpu)[0], "on the GPU")]
        shared = (self.layout.local_size, shared_memory(), "here")
        return [shared, *((1, free, "under ulimit") for free in ulimit_headroom())]


def blueprint(make_network: Callable[[], nn.Module]) -> nn.Module | None:
    """The network with shapes but no memory, if it can be built that way."""
    with suppress(InputError), torch.device("meta"):
        return make_network()
    return None


def available_bytes() -> int:
    """Free memory, or what `ulimit`, this container or this cluster job leaves if that is less."""
    return available_memory()
