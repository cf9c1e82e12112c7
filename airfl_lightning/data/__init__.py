"""Data sets, their partition over the edge nodes, and the DataModule that serves the shards."""

from typing import TYPE_CHECKING

from airfl_lightning.core.lazy import lazy_names
from airfl_lightning.data.partitioned import DataSummary
from airfl_lightning.data.partitions import (
    PARTITIONERS,
    DirichletPartition,
    IIDPartition,
    Partitioner,
    ShardPartition,
)
from airfl_lightning.data.shards import NodeBatch, Shards

if TYPE_CHECKING:
    from airfl_lightning.data.datamodule import FederatedData
else:
    __getattr__ = lazy_names(__name__, FederatedData="datamodule")

__all__ = [
    "PARTITIONERS",
    "DataSummary",
    "DirichletPartition",
    "FederatedData",
    "IIDPartition",
    "NodeBatch",
    "Partitioner",
    "ShardPartition",
    "Shards",
]
