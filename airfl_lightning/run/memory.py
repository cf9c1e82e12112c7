"""Estimating a run's peak memory, so that one that cannot fit is refused at once."""

import gc
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.memory import in_units, shared_memory, ulimit_headroom
from airfl_lightning.data import DataSummary
from airfl_lightning.learning import Recipe
from airfl_lightning.learning.local_calls import LocalTraining
from airfl_lightning.options import Options
from airfl_lightning.run.ranks import Layout

_CHANNELS = "the channels (--radio.num_antennas, --radio.num_subcarriers, --data.num_nodes)"
_STATE = "the stages' state (--data.num_nodes, --local, --codec, --server, --aggregator)"
_WORTH_COLLECTING = 2**26
# The bytes of each run that is still in memory.
_alive: "WeakKeyDictionary[RunSize, int]" = WeakKeyDictionary()


class _Budget(NamedTuple):
    """Free bytes, and the number of ranks that share them."""

    free: int
    place: str
    ranks: int = 1
    is_gpu: bool = False


@dataclass(frozen=True, eq=False)
class RunSize:
    """Everything besides the network that sets how much memory a run takes."""

    options: Options
    data: DataSummary
    recipe: Recipe
    layout: Layout
    double_precision: bool
    cohort: int | None = None
    local: LocalTraining = field(default_factory=LocalTraining, kw_only=True)

    def check(self, network: nn.Module | None, bytes_per_sample: int = 0, state: int = 0) -> None:
        """Raise `InputError` with the estimate if it is more than there was at the first check."""
        on_device = self.estimate(network, bytes_per_sample, state)
        _alive[self] = sum(on_device.values())
        on_host = self.host_estimate(network, state) if self.layout.gpus else on_device
        for budget in self._budgets:
            parts = on_device if budget.is_gpu else on_host
            if (needed := sum(parts.values()) * budget.ranks) > budget.free:
                raise InputError(
                    f"This run needs about {in_units(needed)} of memory, but "
                    f"{in_units(budget.free)} is available {budget.place}. "
                    f"The largest part is {max(parts, key=parts.__getitem__)}."
                )

    def estimate(
        self, network: nn.Module | None, bytes_per_sample: int = 0, state: int = 0
    ) -> dict[str, int]:
        """One rank's bytes on the device that trains, by what they hold."""
        samples = int(self.data.shard_sizes.sum()) * self._nodes // len(self.data.shard_sizes)
        samples = int(self.data.shard_sizes.sum()) if self.cohort else samples
        entries = (samples + self.data.num_test) * math.prod(self.data.input_shape)
        batch = int(min(self.options["data.batch_size"] or math.inf, self.data.shard_sizes.max()))
        if self.data.is_redrawn or any(
            self.options.get(f"data.random_{n}") for n in ("crop", "flip")
        ):
            entries += 2 * min(samples, self._nodes * batch) * math.prod(self.data.input_shape)
        # Weights and gradients, and the optimizer's state and temporaries.
        copies = 2 + bool(self.recipe.momentum) + 3 * (self.recipe.optimizer == "adam")
        copies += self.local.vectors_a_node(self.recipe)
        return self._replicas(network, copies) | {
            "one node's activations (--data.batch_size)": batch
            * bytes_per_sample
            * self._size
            // 4,
            "the data (--data.dataset)": entries * self._size,
            _CHANNELS: 0 if self.layout.gpus else self._channel_bytes,
            _STATE: state,
        }

    def host_estimate(self, network: nn.Module | None, state: int = 0) -> dict[str, int]:
        """The host's bytes beside a GPU. Replicas are built there, and come back at the end."""
        copies = 1 + bool(self.recipe.momentum) + 2 * (self.recipe.optimizer == "adam")
        copies += len(self.local.rule.keeps) + bool(self.local.rule.shares)
        return self._replicas(network, copies) | {_CHANNELS: self._channel_bytes, _STATE: state}

    def _replicas(self, network: nn.Module | None, copies: int) -> dict[str, int]:
        trainable = sum(
            p.numel()
            for p in (network.parameters() if network is not None else ())
            if p.requires_grad and not isinstance(p, nn.UninitializedParameter)
        )
        label = (
            f"{self._nodes:,} replicas of {trainable:,} parameters "
            f"(--{'sampler.size' if self.cohort else 'data.num_nodes'}, "
            "--model.network, or shard with --trainer.devices)"
        )
        return {label: (self._nodes * copies + 6) * trainable * self._size}

    @property
    def _nodes(self) -> int:
        return math.ceil((self.cohort or len(self.data.shard_sizes)) / self.layout.world_size)

    @property
    def _size(self) -> int:
        return 8 if self.double_precision else 4

    @property
    def _channel_bytes(self) -> int:
        antennas: int = self.options.get("radio.num_antennas", 0)
        nodes, further = (
            len(self.data.shard_sizes),
            self.options.get("radio.num_subcarriers", 1) - 1,
        )
        # Measured: a subcarrier keeps its channels and design, while the work space is shared.
        kept: int = further * (
            16 * antennas**2 + 160 * (self.cohort or nodes) * (antennas + 1) + 4096
        )
        return 128 * antennas * (antennas + nodes) + kept

    @cached_property
    def _budgets(self) -> list[_Budget]:
        gpus = self.layout.gpus
        budgets = (
            [_Budget(gpu_headroom(self.layout.gpu), "on the GPU", is_gpu=True)] if gpus else []
        )
        place = "on the GPU's host" if gpus else "here"
        budgets.append(_Budget(shared_memory(), place, self.layout.local_size))
        return budgets + [_Budget(free, "under ulimit") for free in ulimit_headroom()]


def free_earlier_runs() -> None:
    """Collect their reference cycles if that is worth it: it takes as long as a small run."""
    if sum(_alive.values()) > _WORTH_COLLECTING:
        gc.collect()


def gpu_headroom(gpu: int) -> int:
    """A GPU's free bytes, and those that torch has kept from earlier runs in this process."""
    kept = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + kept


def blueprint(make_network: Callable[[], nn.Module]) -> nn.Module | None:
    """The network with shapes but no memory, if it can be built that way."""
    with suppress(InputError), torch.device("meta"):
        return make_network()
    return None
