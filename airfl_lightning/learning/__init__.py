"""The Lightning side: the module of replicas, and the callbacks that aggregate and test them."""

from typing import TYPE_CHECKING

from airfl_lightning.core.lazy import lazy_names
from airfl_lightning.learning.compute import Compute
from airfl_lightning.learning.local import LOCALS, Local, LocalContext, Scaffold
from airfl_lightning.learning.networks import NETWORKS
from airfl_lightning.learning.recipe import Recipe

if TYPE_CHECKING:
    from airfl_lightning.learning.callback import AirCompCallback
    from airfl_lightning.learning.cohorts import CohortCallback
    from airfl_lightning.learning.model import FederatedModel
    from airfl_lightning.learning.strategy import NodeShardingStrategy
    from airfl_lightning.learning.tester import ReplicaTester
else:
    __getattr__ = lazy_names(
        __name__,
        AirCompCallback="callback",
        CohortCallback="cohorts",
        FederatedModel="model",
        NodeShardingStrategy="strategy",
        ReplicaTester="tester",
    )

__all__ = [
    "LOCALS",
    "NETWORKS",
    "AirCompCallback",
    "CohortCallback",
    "Compute",
    "FederatedModel",
    "Local",
    "LocalContext",
    "NodeShardingStrategy",
    "Recipe",
    "ReplicaTester",
    "Scaffold",
]
