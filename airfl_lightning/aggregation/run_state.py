"""Everything that an aggregator remembers during one run, and its contexts in each round."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.own_state import OwnState
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import is_built_in, seeded_globals
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import is_array, leaves, pack, unpack
from airfl_lightning.wireless.context import Context, describe, mean_logs, stream_address
from airfl_lightning.wireless.link import Link

if TYPE_CHECKING:
    from airfl_lightning.aggregation.base import Aggregate, Aggregator, LocalGradients

Stores = dict[str, dict[str, Any]]


class RunState:
    """The states of an aggregator's members, by role.

    Attributes:
        seed: The run's seed. If None, the aggregator's own, or 0.
        needs_server_estimate: Whether the server keeps a model, and so must decode too.
        twins: The copies of users' links that run on the subcarriers after the first.
    """

    def __init__(self) -> None:
        self.seed: int | None = None
        self.needs_server_estimate = False
        self.clear()

    def clear(self) -> None:
        """Start a new run."""
        self.states: Stores = {}
        self.node_states: Stores = {}
        self.twins: dict[str, Any] = {}
        self._own: OwnState | None = None
        self._facts: dict[str, Any] = {}
        self._contexts: dict[str, Context] = {}
        self._device = torch.device("cpu")

    @property
    def nbytes(self) -> int:
        """The memory of this rank's arrays and tensors."""
        held = leaves([self.states, self.node_states])
        return sum(value.nbytes for value in held if is_array(value))

    def open_round(
        self, aggregator: Aggregator, gradients: LocalGradients, lr: float, momentum: float = 0.0
    ) -> Context:
        """Begin a round, and return the aggregator's own context."""
        if gradients.round == 1:
            self.clear()
        self._own = self._own or OwnState(aggregator.members())
        weights, shard, round = gradients.weights, gradients.shard, gradients.round
        weights.flags.writeable = False
        self._facts = {
            "round": round,
            "size": len(gradients.exact),
            "weights": weights,
            "lr": lr,
            "momentum": momentum,
            "shard": shard,
            "seed": getattr(aggregator, "seed", 0) if self.seed is None else self.seed,
            "draw_link": cache(lambda: _read_only(aggregator.round_link(shard.num_nodes, round))),
        }
        self._contexts, self._device = {}, gradients.values.device
        return self.context("aggregator", aggregator)

    def join(self, gradients: LocalGradients, aggregator: Aggregator) -> Context:
        """The aggregator's context, also when another aggregator calls `aggregate` directly."""
        own = self._contexts.get("aggregator")
        if own is not gradients.context:
            if own is None or own.round != gradients.round:
                outer = gradients.context
                own = self.open_round(aggregator, gradients, outer.lr, outer.momentum)
            for context in self._contexts.values():
                context.logged = gradients.context.logged
        return own

    def context(
        self, role: str, member: object, kind: Callable[..., Context] = Context, **more: Any
    ) -> Context:
        """This round's context for the member in a role."""
        self._contexts[role] = kind(
            state=self.states.setdefault(role, {}),
            node_state=self.node_states.setdefault(role, {}),
            address=stream_address(role),
            label=describe(role, member),
            logged=self._contexts[role].logged if role in self._contexts else {},
            **self._facts | more,
        )
        return self._contexts[role]

    def running(
        self, context: Context, member: object, always: bool = False
    ) -> AbstractContextManager[None]:
        """Seeds the global generators, if the member is a user's own."""
        if is_built_in(member) and not always:
            return nullcontext()
        return seeded_globals(context.seed, context.round, context.address, device=self._device)

    def release(self, *tensors: Tensor) -> None:
        """Copy any state that shares memory with these tensors, which are about to be reused."""
        for store in self._stores():
            for name, value in store.items():
                store[name] = _moved(value, tensors, self._device)

    def close_round(self, result: Aggregate) -> None:
        """Check every member's state, and add what they logged to the result."""
        assert self._own is not None
        contexts, own = self._contexts, self._contexts["aggregator"]
        for role, context in contexts.items():
            context.check_state()
            self.states[role], self.node_states[role] = context.state, context.node_state
        self._own.check(own.round)
        self.release(result.estimates)
        sharded = own.shard.world_size > 1
        mine = {
            role: (c.logged, {n: _outline(v) for n, v in c.state.items()} if sharded else {})
            for role, c in contexts.items()
        }
        ranks = own.shard.share(mine)
        bands: dict[str, list[str]] = {}
        for role, context in contexts.items():
            bands.setdefault(role.partition("[")[0], []).append(role)
            for name in _differing([rank[role][1] for rank in ranks]):
                raise context.fault(
                    f"has a state[{name!r}] that differs between ranks: "
                    "what belongs to the nodes goes in node_state"
                )
        for roles in bands.values():
            logs = [mean_logs([rank[role][0] for role in roles]) for rank in ranks]
            _report(contexts[roles[0]], logs, result)
        self._contexts = {}  # They hold the round's [K, d], which the next round needs room for.

    def save(self, aggregator: Aggregator, shard: NodeShard) -> dict[str, Any]:
        """This rank's part of a checkpoint: tensors and plain data only."""
        self._own = self._own or OwnState(aggregator.members())
        return {
            "nodes": [shard.nodes.start, shard.nodes.stop],
            "states": pack(self.states),
            "node_states": {
                role: {name: pack(value) for name, value in store.items()}
                for role, store in self.node_states.items()
            },
            "own": self._own.save(len(shard.nodes)),
        }

    def check_saved(
        self, aggregator: Aggregator, parts: list[dict[str, Any]], world_size: int
    ) -> None:
        """Refuse saved parts from which this aggregator could not go on exactly."""
        OwnState(aggregator.members()).check_saved([part["own"] for part in parts], world_size)

    def load(
        self,
        aggregator: Aggregator,
        parts: list[dict[str, Any]],
        shard: NodeShard,
        device: torch.device,
    ) -> None:
        """Continue from what any number of ranks saved. Without parts, no state was saved."""
        self.clear()
        self._own = OwnState(aggregator.members())
        self._own.load([part["own"] for part in parts], shard, device)
        if parts:
            self._device, self.states = device, unpack(parts[0]["states"], device)
            self.node_states = {
                role: {name: _regroup(parts, role, name, shard, device) for name in store}
                for role, store in parts[0]["node_states"].items()
            }
            self.release()

    def _stores(self) -> Iterator[dict[str, Any]]:
        yield from self.states.values()
        yield from self.node_states.values()


def _read_only(link: Link) -> Link:
    # Power and errors are judged against these same arrays.
    for band in link.bands:
        for value in (*vars(band).values(), *vars(band.budget).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
    return link


def _moved(value: Any, reused: tuple[Tensor, ...], device: torch.device) -> Any:
    """The value, with its tensors on `device` and nothing in the memory of `reused`."""
    if type(value) in (list, tuple):
        moved = [_moved(item, reused, device) for item in value]
        same = all(new is old for new, old in zip(moved, value, strict=True))
        return value if same else type(value)(moved)
    if isinstance(value, dict):
        value.update({key: _moved(item, reused, device) for key, item in value.items()})
    elif isinstance(value, Tensor):
        address = value.untyped_storage().data_ptr()
        return value.to(device, copy=any(address == t.untyped_storage().data_ptr() for t in reused))
    elif isinstance(value, np.ndarray) and any(
        t.is_cpu and np.may_share_memory(value, t.detach().numpy()) for t in reused
    ):
        return value.copy()
    return value


def _outline(value: Any) -> list[float]:
    """A few numbers that differ if the value does."""
    numbers = []
    for leaf in leaves(value):
        if is_array(leaf):
            numbers += [*leaf.shape, float((abs(leaf * 1) * 1.0).sum())]
        elif not isinstance(leaf, str | None):
            numbers.append(float(abs(leaf)))
    return numbers


def _differing(ranks: Any) -> Iterator[str]:
    for name in dict.fromkeys(name for rank in ranks for name in rank):
        first, *others = (np.ravel(rank.get(name, [])) for rank in ranks)
        for other in others:
            if first.shape != other.shape or not np.allclose(first, other, 1e-4, 0, equal_nan=True):
                yield name


def _report(context: Context, logs: Any, result: Aggregate) -> None:
    for name in dict.fromkeys(name for log in logs for name in log):
        if name in result.metrics:
            raise context.fault(f"logs {name}, which is already a column")
        values = [log.get(name) for log in logs]
        if all(isinstance(value, np.ndarray) for value in values):
            result.per_node[name] = np.concatenate(values)
            result.metrics[name] = float(result.per_node[name].mean())
        elif any(_differing([{name: [] if v is None else v} for v in values])):
            raise context.fault(
                f"logs a {name} that differs between ranks: log one number for each node"
            )
        else:
            result.metrics[name] = values[0]


def _regroup(
    parts: list[dict[str, Any]], role: str, name: str, shard: NodeShard, device: torch.device
) -> Any:
    pieces = []
    for part in parts:
        if name not in part["node_states"].get(role, {}):
            raise InputError(f"Only some ranks saved the {role}'s node_state[{name!r}].")
        (tag, rows), (first, _) = part["node_states"][role][name], part["nodes"]
        pieces.append(rows[max(shard.nodes.start - first, 0) : max(shard.nodes.stop - first, 0)])
    return unpack((tag, torch.cat(pieces)), device)
