"""The LightningDataModule, which serves this rank's shards."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import Dataset

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data.partitioned import PartitionedData
from airfl_lightning.data.shards import Shards


class FederatedData(PartitionedData, LightningDataModule):
    """`PartitionedData`, with the same arguments, for a Trainer. One epoch is one round."""

    local_shards: Shards | None = None

    @classmethod
    def from_datasets(cls, train: Dataset, test: Dataset, **options: Any) -> Self:  # type: ignore[override]
        """Use two Datasets of (input, target) pairs. `options` are the constructor's."""
        if clashes := sorted({"dataset", "dataset_args", "dir", "download"} & options.keys()):
            raise InputError(f"from_datasets is given its data, so it takes no {clashes[0]}.")
        splits: Any = {"train": train, "test": test}
        return cls(splits, **options)

    def setup(self, stage: str) -> None:
        """Build `local_shards` for the trainer's rank, device and precision."""
        trainer = self.trainer
        if trainer is None:
            raise SimulationError("setup() needs a Trainer. Without one, call shards().")
        block = NodeShard(self.num_nodes, trainer.global_rank, trainer.world_size)
        dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
        aggregators = (getattr(c, "aggregator", None) for c in trainer.callbacks)  # type: ignore[attr-defined]
        if any(getattr(aggregator, "is_private", False) for aggregator in aggregators):
            self.keep_private()
        self.local_shards = None
        # A sampled node may land on any rank.
        is_sampled = any(getattr(c, "has_cohorts", False) for c in trainer.callbacks)  # type: ignore[attr-defined]
        nodes = range(self.num_nodes) if is_sampled else block.nodes
        self.local_shards = self.shards(nodes, trainer.strategy.root_device, dtype)
        if block.world_size > 1:
            self._check_ranks_agree(block)
            # The stored arrays hold every other rank's samples too.
            self._loaded = None

    def train_dataloader(self) -> "OneRound":
        """One item an epoch: `local_shards`."""
        return OneRound(self)

    def teardown(self, stage: str) -> None:
        """Free the float tensors."""
        self.local_shards = None

    def _check_ranks_agree(self, block: NodeShard) -> None:
        # Each rank loads for itself, so one could fall back to the sample while another does not.
        summary = self.describe()
        split = hash(tuple(hash(tuple(part.tolist())) for part in self._parts))
        views = block.share((summary.fingerprint, split, summary.notice))
        for rank, (fingerprint, other_split, notice) in enumerate(views):
            if fingerprint != views[0][0]:
                raise SimulationError(
                    f"Ranks 0 and {rank} read different data for `dataset`. "
                    f"Rank 0: {views[0][2]} Rank {rank}: {notice}"
                )
            if other_split != views[0][1]:
                raise SimulationError(
                    f"`partition` split the data differently on ranks 0 and {rank}. "
                    "A partitioner must draw only from the generator that it is given."
                )


class OneRound:
    """A loader of one item. It holds no tensors, since the Trainer keeps it after teardown."""

    def __init__(self, data: FederatedData) -> None:
        self._data = data

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Shards]:
        if self._data.local_shards is None:
            raise SimulationError("The data is not set up: pass it to Trainer.fit as datamodule.")
        return iter((self._data.local_shards,))
