"""State that a user's class keeps for itself, behind `state_dict` or in plain attributes."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.seeding import is_built_in
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import (
    digest,
    is_array,
    leaves,
    pack,
    sharing_memory,
    unpack,
    unsavable,
)
from airfl_lightning.wireless.context import describe

_METHOD = "state_dict()"
# These see all K nodes or none, so their state suits any number of ranks.
_UNSHARDED = ("design", "server", "channel", "solver")
_ADVICE = "Keep it in context.state or context.node_state"


class OwnState:
    """Watches members from the start of a launch. An attribute is state once it has changed."""

    def __init__(self, members: dict[str, Any]) -> None:
        self._known = {id(member) for member in members.values()}
        self._members = {
            role: member
            for role, member in members.items()
            if _has_methods(member) or not is_built_in(member)
        }
        self._initial = {role: self._digests(member) for role, member in self._members.items()}
        self._past_is_lost = False
        self._warned: set[tuple[str, str]] = set()

    def check(self, round: int) -> None:
        """Refuse a `state_dict` that cannot be saved, in the round in which it appears."""
        for role, member in self._members.items():
            if _has_methods(member) and (kind := unsavable(member.state_dict())):
                raise SimulationError(
                    f"In round {round}, {self._label(role)} has a {kind} in its state_dict, which "
                    "a checkpoint cannot hold: keep numbers, arrays and tensors."
                )
            for name, _ in self._changed(role) if self._past_is_lost else ():
                raise self._refusal(role, name, "which this earlier checkpoint does not hold")
        self._past_is_lost = False

    def save(self, nodes: int) -> dict[str, Any]:
        """By role: the packed values, those with a row for each node, and those left out."""
        saved = {}
        for role, member in self._members.items():
            values = {_METHOD: member.state_dict()} if _has_methods(member) else {}
            values |= dict(self._changed(role))
            views = set() if _has_methods(member) else sharing_memory(_attributes(member))
            left_out = [
                n for n, v in values.items() if unsavable(v) or n.startswith("class ") or n in views
            ]
            for name in left_out[:1] if "[" not in role else ():
                self._warn(role, name)
            saved[role] = {
                "values": {n: pack(v) for n, v in values.items() if n not in left_out},
                "by_node": [n for n, v in values.items() if _has_rows(v, nodes)],
                "left_out": left_out,
            }
        return saved

    def check_saved(self, ranks: list[dict[str, Any]], world_size: int) -> None:
        """Refuse what `ranks` saved, if `world_size` ranks could not go on from it exactly."""
        for role, member in self._members.items():
            if not ranks and _has_methods(member):
                raise self._refusal(role, _METHOD, "which this earlier checkpoint does not hold")
            saved = [rank[role] for rank in ranks if role in rank]
            for name in (name for part in saved for name in part["left_out"]):
                raise self._refusal(role, name, "which a checkpoint cannot hold")
            if len(saved) == world_size or role.partition("[")[0] in _UNSHARDED:
                continue
            for name in (name for part in saved for name in part["values"]):
                versions = {digest(part["values"].get(name)) for part in saved}
                if len(versions) > 1 or name in saved[0]["by_node"]:
                    why = f"which only {len(saved)} rank(s) can take up again"
                    raise self._refusal(role, name, why)

    def load(self, ranks: list[dict[str, Any]], shard: NodeShard, device: torch.device) -> None:
        """Put back what was saved. Without `ranks`, the first round must change nothing."""
        self.check_saved(ranks, shard.world_size)
        self._past_is_lost = not ranks
        mine = ranks[shard.rank if len(ranks) == shard.world_size else 0] if ranks else {}
        for role in mine.keys() & self._members.keys():
            member = self._members[role]
            for name, packed in mine[role]["values"].items():
                if name == _METHOD:
                    member.load_state_dict(unpack(packed, device))
                else:
                    object.__setattr__(member, name, unpack(packed, device))
                    self._initial[role][name] = ""  # State still, should it return to its start.

    def _changed(self, role: str) -> Iterator[tuple[str, Any]]:
        member, initial = self._members[role], self._initial[role]
        attributes = _attributes(member)
        for name, checksum in self._digests(member).items():
            if checksum != initial.get(name):
                yield name, attributes[name]

    def _digests(self, member: Any) -> dict[str, str]:
        if _has_methods(member):  # It says itself what its state is.
            return {}
        return {name: digest(v, self._ignored) for name, v in _attributes(member).items()}

    def _ignored(self, value: Any) -> bool:
        # Members are watched under their own roles, and our channels hold only caches.
        module = type(value).__module__
        if module == "airfl_lightning.aggregation.run_state":
            return not any(map(bool, (*value.states.values(), *value.node_states.values())))
        if type(value) is tuple and value:
            return all(id(item) in self._known for item in value)
        return id(value) in self._known or module.startswith("airfl_lightning.wireless.channels")

    def _label(self, role: str) -> str:
        return describe(role, self._members[role])

    def _warn(self, role: str, name: str) -> None:
        if (role, name) in self._warned:
            return
        self._warned.add((role, name))
        also = " and shares it with other runs, trials and subcarriers" * name.startswith("class ")
        warnings.warn(
            f"{self._label(role)} keeps state in its attribute {name.removeprefix('class ')!r}, "
            f"so this run cannot be resumed{also}. {_ADVICE}.",
            stacklevel=1,
        )

    def _refusal(self, role: str, name: str, why: str) -> InputError:
        where = name if name == _METHOD else f"its attribute {name.removeprefix('class ')!r}"
        return InputError(
            f"This run cannot be resumed exactly: {self._label(role)} keeps state in {where}, "
            f"{why}. {_ADVICE}, and start a new run."
        )


def _has_methods(member: object) -> bool:
    return all(callable(getattr(member, name, None)) for name in ("state_dict", "load_state_dict"))


def _attributes(member: object) -> dict[str, Any]:
    found = {}
    for kind in type(member).__mro__:
        if not kind.__module__.startswith(("airfl_lightning.", "builtins", "abc")):
            for name, value in vars(kind).items():
                if type(value).__name__ == "member_descriptor":  # One of `__slots__`.
                    found[name] = getattr(member, name, None)
                elif not name.startswith(("__", "_abc")) and not hasattr(value, "__get__"):
                    found[f"class {name}"] = value
    own = getattr(member, "__dict__", {})
    return found | {name: value for name, value in own.items() if name != "_run_state"}


def _has_rows(value: Any, nodes: int) -> bool:
    if isinstance(value, list | tuple | dict) and len(value) == nodes > 1:
        return True
    return any(is_array(leaf) and leaf.shape[:1] == (nodes,) for leaf in leaves(value))
