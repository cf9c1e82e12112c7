"""Everything that an aggregator remembers during one run, and its part of a checkpoint."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.gradients import Aggregate
from airfl_lightning.aggregation.migration import current_part
from airfl_lightning.aggregation.own_state import OwnState
from airfl_lightning.aggregation.seats import Seats
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import is_array, leaves, pack, unpack
from airfl_lightning.wireless.context import Context, mean_logs
from airfl_lightning.wireless.memory import Memory
from airfl_lightning.wireless.oracle import Oracle


class _Aggregator(Protocol):
    def members(self) -> dict[str, Any]: ...


class RunState:
    """The states of an aggregator's members. Round 1 starts them afresh.

    Attributes:
        seed: The run's seed. If None, the aggregator's own, or 0.
        needs_server_estimate: Whether the server keeps a model, and so must decode too.
        population: With a sampler, the number of all nodes. Otherwise 0.
        is_relabelled: Whether an attack has been given the attackers' labels.
        memory: What the members keep in their contexts.
        latest: The facts of the latest round.
    """

    def __init__(self) -> None:
        self.seed: int | None = None
        self.needs_server_estimate = False
        self.population = 0
        self.is_relabelled = False
        self.clear()

    def clear(self) -> None:
        """Start a new run."""
        self.memory, self._seats = Memory(), Seats()
        self.latest: Context | None = None
        self._own: OwnState | None = None

    @property
    def nbytes(self) -> int:
        """The memory of this rank's arrays and tensors."""
        held = leaves([self.memory.states, self.memory.node_states, self._seats.away])
        return sum(value.nbytes for value in held if is_array(value))

    def nbytes_with(self, nodes: int) -> int:
        """The same under a sampler, once so many nodes have taken part."""
        common = sum(value.nbytes for value in leaves(self.memory.states) if is_array(value))
        return int(common + nodes * self._seats.bytes_per_node(self.memory.node_states))

    def open_round(self, aggregator: _Aggregator, facts: Context) -> Context:
        """Begin a round. Returns its facts with the run's memory, from which contexts open."""
        if facts.round == 1 and not self.population:  # A sampled round opens twice.
            self.clear()
        self._own = self._own or OwnState(aggregator.members(), self.memory)
        self._seats.take(facts.ids.tolist(), self.memory.node_states, facts.shard)
        self.memory.needs_server_estimate = self.needs_server_estimate
        facts.memory, facts.population = self.memory, self.population
        self.latest = replace(facts, opened={}, _oracle=Oracle())
        return facts

    def release(self, context: Context, reused: Tensor) -> None:
        """Copy whatever this context holds in the memory of a tensor that will be overwritten."""
        for store in (context.state, context.node_state):
            for name, value in store.items():
                store[name] = _moved(value, reused)

    def close_round(self, own: Context, gradients: Tensor, result: Aggregate) -> None:
        """Check and keep every member's state, and add what they logged to the result."""
        assert self._own is not None
        contexts = dict(own.opened)
        own.opened.clear()  # They refer to each other, and would hold the round's [K, d].
        for context in contexts.values():
            context.keep_state()
            if context.state or context.node_state:
                self.release(context, gradients)
                self.release(context, result.estimates)
        self._own.check(own.round)
        if self.population:
            self._let_go(own, contexts.values())
        sharded = own.shard.world_size > 1
        mine = {
            key: (c.logged, {n: _outline(v) for n, v in c.state.items()} if sharded else {})
            for key, c in contexts.items()
            if c.logged or sharded
        }
        ranks = own.shard.share(mine)
        roles: dict[str, list[Any]] = {}
        for key in mine:
            roles.setdefault(key.role, []).append(key)
            for name in _differing([rank[key][1] for rank in ranks]):
                raise contexts[key].fault(
                    f"has a state[{name!r}] that differs between ranks: "
                    "what belongs to the nodes goes in node_state"
                )
        for keys in roles.values():
            logs = [mean_logs([rank[key][0] for key in keys]) for rank in ranks]
            _report(contexts[keys[0]], logs, result)

    def refuse_own_state_in_slots(self) -> None:
        """One object runs on every slot, so its attributes would mix the groups up."""
        assert self._own is not None
        self._own.refuse_changes_in(("uplink", "design"), "from one slot to the next")

    def save(self, aggregator: _Aggregator, shard: NodeShard) -> dict[str, Any]:
        """This rank's part of a checkpoint: tensors and plain data only."""
        self._own = self._own or OwnState(aggregator.members(), self.memory)
        if self.population and self.latest:
            self._own.refuse_changes(len(self.latest.shard.nodes))
        return {
            "nodes": [shard.nodes.start, shard.nodes.stop],
            "states": pack(self.memory.states),
            "node_states": {
                key: {name: pack(value) for name, value in store.items()}
                for key, store in self.memory.node_states.items()
            },
            "own": self._own.save(len(shard.nodes)),
            "seats": pack((self._seats.ids, self._seats.away)),
        }

    def check_saved(
        self, aggregator: _Aggregator, parts: list[dict[str, Any]], world_size: int
    ) -> None:
        """Refuse saved parts from which this aggregator could not go on exactly."""
        own = OwnState(aggregator.members(), Memory())
        own.check_saved([part["own"] for part in parts], world_size)

    def load(
        self,
        aggregator: _Aggregator,
        parts: list[dict[str, Any]],
        shard: NodeShard,
        device: torch.device,
    ) -> None:
        """Continue from what any number of ranks saved. Without parts, no state was saved."""
        self.clear()
        members, memory = aggregator.members(), self.memory
        parts = [current_part(part, members) for part in parts]
        self._own = OwnState(members, memory)
        self._own.load([part["own"] for part in parts], shard, device)
        if parts:
            self._seats = Seats(*unpack(parts[0]["seats"], "cpu"))
            if not (self._seats.ids or self.population):  # Saved before nodes had ids.
                self._seats.ids = list(range(shard.num_nodes))
            states = unpack(parts[0]["states"], device)
            node_states = {
                key: {name: _regroup(parts, key, name, shard, device) for name in store}
                for key, store in parts[0]["node_states"].items()
            }
            like = torch.empty(1, device=device)
            memory.states, memory.node_states = _moved(states, like), _moved(node_states, like)

    def _let_go(self, own: Context, contexts: Iterable[Context]) -> None:
        """A cohort leaves with its `node_state`. Row k of anything else would change hands."""
        assert self._own is not None
        nodes = len(own.ids)
        for context in contexts if 1 < nodes < self.population else ():
            for name, value in context.state.items() if context.key.role != "server" else ():
                if _is_by_row(value, nodes, context.size) and nodes != context.size:
                    raise context.fault(
                        f"keeps state[{name!r}] with a row for each of the round's {nodes} nodes, "
                        "but under a `sampler` they change. Use node_state, or context.recall and "
                        "context.remember, which follow the ids"
                    )
        if own.round.bit_count() == 1:  # Too slow for every round, and `save` looks again.
            self._own.refuse_changes(len(own.shard.nodes))
        self._seats.leave(self.memory.node_states, own.shard)


def _is_by_row(value: Any, nodes: int, size: int) -> bool:
    """Whether it looks so. A layer's tensor, or a list of such, may have that length by chance."""
    if isinstance(value, list):
        return len(value) == nodes and all(np.isscalar(item) for item in value)
    if isinstance(value, Tensor):
        return value.shape in ((nodes,), (nodes, 1), (nodes, size))
    return isinstance(value, np.ndarray) and value.shape[:1] == (nodes,)


def _moved(value: Any, reused: Tensor) -> Any:
    """The value, with its tensors on the device of `reused` but nothing in its memory."""
    if type(value) in (list, tuple):
        moved = [_moved(item, reused) for item in value]
        same = all(new is old for new, old in zip(moved, value, strict=True))
        return value if same else type(value)(moved)
    if isinstance(value, dict):
        value.update({key: _moved(item, reused) for key, item in value.items()})
    elif isinstance(value, Tensor):
        shared = value.untyped_storage().data_ptr() == reused.untyped_storage().data_ptr()
        return value.to(reused.device, copy=shared)
    elif isinstance(value, np.ndarray) and reused.is_cpu:
        return value.copy() if np.may_share_memory(value, reused.detach().numpy()) else value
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
        if name == "oracle":
            result.metrics[name] = 1.0
            continue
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
