"""State that a class keeps for itself, behind `state_dict` or in plain attributes."""

import warnings
from collections.abc import Iterator
from functools import partial
from types import MemberDescriptorType
from typing import Any

import torch

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import (
    digest,
    is_array,
    leaves,
    own_attributes,
    pack,
    sharing_memory,
    unpack,
    unsavable,
)
from airfl_lightning.wireless.memory import Key, Memory

_METHOD = "state_dict()"
# These see all K nodes or none, so their state suits any number of ranks.
_UNSHARDED = ("design", "grouping", "rule", "server", "channel", "solver")
_ADVICE = "Keep it in context.state or context.node_state"


class OwnState:
    """Watches members from the start of a launch. An attribute is state once it has changed."""

    def __init__(self, members: dict[str, Any], memory: Memory) -> None:
        self._originals, self._memory = members, memory
        self._members = dict(members)
        self._known = {id(member) for member in members.values()}
        self._initial = {role: self._digests(member) for role, member in members.items()}
        self._with_methods = {role for role, member in members.items() if _has_methods(member)}
        self._loaded: set[tuple[str, str]] = set()
        self._past_is_lost = False
        self._warned: set[tuple[str, str]] = set()

    def check(self, round: int) -> None:
        """Refuse a `state_dict` that cannot be saved, in the round in which it appears."""
        self._meet_copies()
        for role, member in self._members.items() if self._with_methods else ():
            if _has_methods(member) and (kind := unsavable(member.state_dict())):
                raise SimulationError(
                    f"In round {round}, {self._label(role)} has a {kind} in its state_dict, which "
                    "a checkpoint cannot hold: keep numbers, arrays and tensors."
                )
        for role in self._members if self._past_is_lost else ():
            for name, _ in self._changed(role):
                raise self._refusal(role, name, "which this earlier checkpoint does not hold")
        self._past_is_lost = False

    def refuse_changes(self, nodes: int) -> None:
        """Under a sampler, nothing tells which of a member's own state belongs to which node."""
        for role, member in self._members.items():
            if Key.parse(role).role in ("rule", "server", "channel", "solver"):
                continue
            names = [f"its attribute {name!r}" for name, _ in self._changed(role)]
            if _has_methods(member) and nodes > 1 and _has_rows(member.state_dict(), nodes):
                names.append(_METHOD)
            for name in names:
                raise InputError(
                    f"{self._label(role)} keeps state in {name}, which cannot follow the nodes "
                    f"that a `sampler` chooses. {_ADVICE}."
                )

    def refuse_changes_in(self, roles: tuple[str, ...], when: str) -> None:
        """Refuse any state of their own in the members that have these roles."""
        self._meet_copies()
        for role in (role for role in self._members if Key.parse(role).role in roles):
            names = [f"its attribute {name!r}" for name, _ in self._changed(role)]
            for name in names + [_METHOD] * _has_methods(self._members[role]):
                raise InputError(
                    f"{self._label(role)} keeps state in {name}, which cannot follow the nodes "
                    f"{when}. Use context.recall and context.remember."
                )

    def save(self, nodes: int) -> dict[str, Any]:
        """By role: the packed values, those with a row for each node, and those left out."""
        saved = {}
        for role, member in self._members.items():
            values = {_METHOD: member.state_dict()} if _has_methods(member) else {}
            values |= dict(self._changed(role))
            if not values:
                continue
            views = set() if _has_methods(member) else sharing_memory(_attributes(member))
            left_out = [name for name, value in values.items() if unsavable(value) or name in views]
            for name in left_out[:1] if role in self._originals else ():
                self._warn(role, name)
            saved[role] = {
                "values": {n: pack(v) for n, v in values.items() if n not in left_out},
                "by_node": [n for n, v in values.items() if _has_rows(v, nodes)],
                "left_out": left_out,
            }
        return saved

    def check_saved(self, ranks: list[dict[str, Any]], world_size: int) -> None:
        """Refuse what `ranks` saved, if `world_size` ranks could not go on from it exactly."""
        for role in () if ranks else self._with_methods:
            raise self._refusal(role, _METHOD, "which this earlier checkpoint does not hold")
        for role in dict.fromkeys(role for rank in ranks for role in rank):
            saved = [
                rank.get(role, {"values": {}, "by_node": [], "left_out": []}) for rank in ranks
            ]
            for name in (name for part in saved for name in part["left_out"]):
                raise self._refusal(role, name, "which a checkpoint cannot hold")
            if len(saved) == world_size or Key.parse(role).role in _UNSHARDED:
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
        # All are copied before any is changed; links first, which bring their designs along.
        keys = sorted(map(Key.parse, mine), key=lambda key: key.role == "design")
        members = {
            str(key): self._memory.member(key, self._originals[key.role])
            for key in keys
            if key.role in self._originals
        }
        self._meet_copies()
        for role, member in members.items():
            for name, packed in mine[role]["values"].items():
                if name == _METHOD:
                    member.load_state_dict(unpack(packed, device))
                else:
                    object.__setattr__(member, name, unpack(packed, device))
                    self._loaded.add((role, name))  # State still, should it return to its start.

    def _meet_copies(self) -> None:
        self._members |= self._memory.copies
        self._known.update(map(id, self._memory.copies.values()))

    def _changed(self, role: str) -> Iterator[tuple[str, Any]]:
        # A copy is compared with its original's start, from which a resume would make it.
        member, initial = self._members[role], self._initial[Key.parse(role).role]
        attributes = _attributes(member)
        for name, checksum in self._digests(member).items():
            if checksum != initial.get(name) or (role, name) in self._loaded:
                yield name, attributes[name]

    def _digests(self, member: Any) -> dict[str, str]:
        if _has_methods(member):  # It says itself what its state is.
            return {}
        ignored = partial(_is_elsewhere, self._known)
        return {name: digest(value, ignored) for name, value in _attributes(member).items()}

    def _label(self, role: str) -> str:
        key = Key.parse(role)
        return key.describe(type(self._originals[key.role]).__name__)

    def _warn(self, role: str, name: str) -> None:
        if (role, name) in self._warned:
            return
        self._warned.add((role, name))
        warnings.warn(
            f"{self._label(role)} keeps state in its attribute {name!r}, "
            f"so this run cannot be resumed. {_ADVICE}.",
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


def _is_elsewhere(members: set[int], value: Any) -> bool:
    """Members are watched under their own roles, and an idle aggregator holds no state."""
    if type(value).__name__ == "RunState":
        return not any((*value.memory.states.values(), *value.memory.node_states.values()))
    return id(value) in members


def _attributes(member: object) -> dict[str, Any]:
    slots = {
        name: getattr(member, name, None)
        for kind in type(member).__mro__
        for name, value in vars(kind).items()
        if isinstance(value, MemberDescriptorType)
    }
    return {name: v for name, v in (slots | own_attributes(member)).items() if name != "_run_state"}


def _has_rows(value: Any, nodes: int) -> bool:
    if isinstance(value, list | tuple | dict) and len(value) == nodes > 1:
        return True
    return any(is_array(leaf) and leaf.shape[:1] == (nodes,) for leaf in leaves(value))
