"""What a stage, design or aggregator knows of its round, and where it keeps and logs things."""

from __future__ import annotations

import copy
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import is_array, is_tensor, sharing_memory, unsavable
from airfl_lightning.wireless.link import Link

if TYPE_CHECKING:
    from torch import Tensor

    from airfl_lightning.wireless.noise import NoiseRows

Member = TypeVar("Member")

_NAME = re.compile(r"[^\W\d][\w ./-]*")
_TAKEN = re.compile(
    r"round|seed|scheme|variant|status|lr|drift|senders|(local_)?loss"
    r"|(accuracy|f1|mae|r2)(_worst|_best)?"
    r"|mse(_max|_measured|_uplink|_downlink|_bias)?|gradient_mse|(node_|server_)?power(_.+)?_w"
    r"|(total_)?(channel_uses|energy|seconds|joules)|(up|down)link_(gap|snr)_db"
)


def stream_address(role: str) -> int:
    """A number that keeps one role's random numbers apart from the others'."""
    return zlib.crc32(role.encode())


def on_band(role: str, band: int | None) -> str:
    """The name under which a role's state is kept on one of several subcarriers."""
    return role if band is None else f"{role}[{band}]"


def describe(role: str, member: object) -> str:
    """A member as errors name it."""
    name, _, band = role.partition("[")
    where = f" on subcarrier {band[:-1]}" if band else ""
    return f"`{name.rstrip('0123456789')}` {type(member).__name__}{where}"


def twin_of(member: Member) -> Member:
    """A copy for one more subcarrier, so that state in its attributes stays apart."""
    try:
        return copy.deepcopy(member)
    except Exception as error:
        raise InputError(
            f"With `num_subcarriers` above 1, {type(member).__name__} is copied for each "
            f"subcarrier, and that fails: {error}"
        ) from error


def mean_logs(logs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Each figure's mean over the subcarriers that logged it."""
    names = dict.fromkeys(name for log in logs for name in log)
    found = {name: [log[name] for log in logs if name in log] for name in names}
    return {name: sum(values) / len(values) for name, values in found.items()}


def no_link() -> Link:
    """Stands for the link of an aggregator that uses no radio."""
    raise InputError("`context.link` needs an aggregator that uses the radio, such as AirComp.")


@dataclass(eq=False)
class Context:
    """Every stage gets its own, anew in each round. Only the two states outlive the round.

    Attributes:
        round: The round, from 1.
        size: d, the entries of a gradient. A link on one of several subcarriers has its share.
        weights: All K nodes' shares of the global gradient; they sum to one.
        lr: This round's learning rate.
        state: Numbers, arrays and tensors, also in lists and dicts. The same on every rank.
        node_state: Tensors and arrays whose first axis is this rank's nodes.
        shard: Which nodes this rank has, and sums over the ranks.
        seed: The run's seed.
        address: Keeps this stage's random numbers apart from the other stages'.
        label: The stage's role and class, for errors.
        momentum: That of the nodes' optimizer, if it is SGD.
    """

    round: int = 1
    size: int = 0
    weights: Real = field(default_factory=lambda: np.ones(1))
    lr: float = 1.0
    state: dict[str, Any] = field(default_factory=dict)
    node_state: dict[str, Any] = field(default_factory=dict)
    shard: NodeShard = field(default_factory=lambda: NodeShard(1))
    seed: int = 0
    address: int = 0
    label: str = "A stage"
    draw_link: Callable[[], Link] = no_link
    logged: dict[str, float | Real] = field(default_factory=dict)
    momentum: float = 0.0

    @property
    def link(self) -> Link:
        """The radio conditions: channels, their estimates, powers, and who can send."""
        return self.draw_link()

    @cached_property
    def rng(self) -> np.random.Generator:
        """The same on all ranks. It starts afresh for `decode`, which so repeats `encode`."""
        return generator(self.seed, Stream.STAGE, self.round, self.address)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise: for each node its own if `like` has a row for each, else common.

        A vector is always common, so a number for each node needs the shape `[nodes, 1]`.
        """
        import torch

        from airfl_lightning.wireless.noise import NoiseRows

        per_node = like.ndim > 1 and len(like) == len(self.shard.nodes)
        if per_node not in self._noise:
            rows = self.shard.nodes if per_node else [self.shard.num_nodes]
            first = self.address * 2**32
            self._noise[per_node] = NoiseRows(
                self.seed,
                Stream.STAGE_NOISE,
                self.round,
                (first + r for r in rows),
                like.device,
                range(first, first + self.shard.num_nodes) if per_node else None,
            )
        noise = self._noise[per_node].complex_normal(like if per_node else like[None])
        return torch.reshape(noise, like.shape)

    def log(self, name: str, value: Any) -> None:
        """Log a number, or one for each node (this rank's or all K), whose mean is the column."""
        if not isinstance(name, str) or not _NAME.fullmatch(name) or _TAKEN.fullmatch(name):
            raise self.fault(
                f"logs {name!r}, which the run keeps for itself or is no plain name. "
                "Choose another, of letters, digits and underscores"
            )
        numbers = np.asarray(value.detach().cpu() if is_tensor(value) else value)
        if numbers.shape == (self.shard.num_nodes,):
            numbers = numbers[self.shard.rows]
        if numbers.dtype.kind not in "biuf" or numbers.shape not in ((), (len(self.shard.nodes),)):
            raise self.fault(
                f"logs {name} as {numbers.dtype} of shape {list(numbers.shape)}, "
                "not as a real number or one for each node"
            )
        if not np.isfinite(numbers).all():
            raise self.fault(f"logs a {name} that is not finite")
        self.logged[name] = numbers.astype(np.float64) if numbers.ndim else float(numbers)

    def fault(self, what: str) -> SimulationError:
        """An error that names the round and the stage."""
        return SimulationError(f"In round {self.round}, {self.label} {what}.")

    def check_state(self) -> None:
        """Refuse state that a checkpoint could not hold, or regroup for other ranks."""
        for name, value in self.state.items():
            if kind := unsavable((name, value)):
                raise self.fault(
                    f"keeps a {kind} in state[{name!r}], which a checkpoint cannot hold: "
                    "keep numbers, arrays and tensors"
                )
        held = {f"state[{name!r}]": value for name, value in self.state.items()}
        held |= {f"node_state[{name!r}]": value for name, value in self.node_state.items()}
        if views := sharing_memory(held):
            raise self.fault(
                f"keeps views of the same memory in {' and '.join(sorted(views))}, which a resume "
                "would part: keep only the whole, or copies"
            )
        nodes = len(self.shard.nodes)
        for name, value in self.node_state.items():
            if not (isinstance(name, str) and is_array(value) and value.shape[:1] == (nodes,)):
                raise self.fault(
                    f"keeps node_state[{name!r}], which is no tensor or array with a row for each "
                    f"of the {nodes} nodes here: anything else belongs in state"
                )

    def restart_randomness(self) -> None:
        """Have `rng` and `normal` give this round's numbers again."""
        vars(self).pop("rng", None)
        self._noise.clear()

    @cached_property
    def _noise(self) -> dict[bool, NoiseRows]:
        return {}
