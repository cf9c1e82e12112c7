"""The choices of `server`."""

from airfl_lightning.aggregation.servers.optimizers import Adam, Momentum
from airfl_lightning.aggregation.servers.vote import Vote
from airfl_lightning.aggregation.stages import Server

SERVERS: dict[str, type[Server]] = {
    "vote": Vote,
    "momentum": Momentum,
    "adam": Adam,
}
