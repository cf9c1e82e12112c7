"""Stopping a run whose users' code keeps state that no checkpoint sees and the next run inherits.

A variable that changes may be only a cache or a record. So the code is tried on copies, with its
variables as they are and as they were before any run. Only a different result stops the run.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from types import FunctionType
from typing import Any, Self, TypeVar

from airfl_lightning.core.errors import SimulationError
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import digest, leaves, pack, unpack, unsavable
from airfl_lightning.core.variables import Entry, Snapshot

T = TypeVar("T")
_ALONE = NodeShard(1)
_MOST_SAVED_BYTES = 2**22
#: By subject and address, what runs have changed: as it was before them, and as they left it.
_left_behind: dict[str, dict[Any, tuple[Entry, list[Any]]]] = {}


class HiddenState:
    """Watches what the users' code in `objects` can reach. Close it when the run ends.

    Args:
        objects: Anything that holds users' classes, functions or instances.
        subject: What they are, as in "the scheme".
        advice: A sentence on where the state belongs.
    """

    def __init__(self, objects: Any, subject: str, advice: str) -> None:
        self._objects, self._subject, self._advice = objects, subject, advice
        self._left = _left_behind.setdefault(subject, {})
        self._changed_before = set(self._left)
        for address, (entry, content) in list(self._left.items()):
            if not entry.place.holds(content):  # The user has set it since, as in a notebook.
                del self._left[address]
        self._clean = Snapshot(objects, {address: e for address, (e, _) in self._left.items()})
        self._harmless = self._clean

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for entry in self._clean.changed():
            self._left[entry.place.address] = entry, entry.place.read()

    @property
    def is_needed(self) -> bool:
        """Whether there is any code of a user's."""
        return bool(self._clean.entries)

    def save(self) -> dict[str, Any]:
        """The changed variables, if all are small and plain. Half of a cache would be wrong."""
        places = self._places()
        found = {key: e.place.read() for key, e in places.items() if not e.place.holds(e.content)}
        with suppress(RuntimeError):  # From a tensor that is left over from `vmap`.
            size = sum(getattr(leaf, "nbytes", 64) for leaf in leaves(found))
            if size <= _MOST_SAVED_BYTES and not unsavable(found):
                return {key: pack(content) for key, content in found.items()}
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        """Put them back, so that a counter that matters later stops a resumed run too."""
        places = {key: entry.place for key, entry in self._places().items() if key in saved}
        # A record that runs of this process have written to is the user's to keep or to clear.
        is_in_use = any(not p.key and p.address in self._changed_before for p in places.values())
        for key, place in places.items() if len(places) == len(saved) and not is_in_use else ():
            assert place.write
            place.write(unpack(saved[key], "cuda"))

    def _places(self) -> dict[str, Entry]:
        """What can be put back, by keys that hold in another process."""
        counts = defaultdict[str, Any](count)
        return {
            f"{entry.variable} {next(counts[entry.variable])}": entry
            for entry in self._clean.entries
            if entry.place.write and not hasattr(entry.place.holder, "cache_clear")
        }

    def check(
        self, parts: T, trial: Callable[[T], Sequence[Any]], shard: NodeShard = _ALONE
    ) -> None:
        """Raise if what has changed makes a difference to `trial`, which gets copies of `parts`."""
        changed = self._clean.changed() if self._harmless.changed() else []
        names = [name for rank in shard.share([e.variable for e in changed]) for name in rank]
        if not names:
            return
        present = Snapshot(self._objects)
        try:
            matters = any(shard.share(any(entry.place.write is None for entry in changed)))
            matters = matters or self._matters(parts, trial, shard)
        finally:
            present.restore()
        if matters:
            raise SimulationError(
                f"Results depend on state that {self._subject} keeps on a class or in a module: "
                f"{' or '.join(dict.fromkeys(names))}. No checkpoint holds it, and it passes from "
                f"one run to the next. {self._advice}"
            )
        self._harmless = Snapshot(self._objects)

    def _matters(self, parts: T, trial: Callable[[T], Sequence[Any]], shard: NodeShard) -> bool:
        def outcome() -> list[str]:
            twins = copy.deepcopy(parts)
            try:
                with seeded_globals(0):
                    return [digest(result, _is_function) for result in trial(twins)]
            except Exception as error:  # Failing in only one of the two is a difference too.
                return [type(error).__name__]

        def clean_outcome() -> list[str]:
            self._clean.restore()
            return outcome()

        try:
            now, clean = outcome(), clean_outcome()
        except (TypeError, RuntimeError, copy.Error):  # No copy, so nothing shows it harmless.
            return True
        if not any(shard.share(now != clean)):
            return False
        # A result that never repeats, such as a time, says nothing about the variables.
        triples = zip(now, clean, clean_outcome(), strict=False)
        return any(shard.share(any(first != second == third for first, second, third in triples)))


def _is_function(value: object) -> bool:
    return isinstance(value, FunctionType)
