"""One run's record of what each party was given and what it made, and the replay against it."""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from airfl_lightning.aggregation.auditing.bits import Passed
from airfl_lightning.aggregation.auditing.findings import Finding
from airfl_lightning.core.arrays import Real

Party = Literal["server", "nodes"]
_TOLERANCE = 1e-7  # Of the largest entry.


@dataclass(frozen=True)
class Held:
    """The parties that are given in a replay just what they were given in the recording.

    Attributes:
        server: Whether the server is.
        nodes: The rows of the nodes that are, if any.
    """

    server: bool = False
    nodes: slice | None = None


class Difference(NamedTuple):
    """A held party made something else than in the recording. `what` names it."""

    stage: str
    party: Party
    what: str
    round: int


class Tape:
    """Records a run, or replays it for the `held` parties against an earlier `recording`.

    Attributes:
        stage: The stage that is running, or that raised an error.
        differences: From the recording, in order.
        findings: What shows without a replay.
        stated: The stages that have charged bits for a party without handing over a payload.
        passed: What each link passed on, call by call.
        bits: What has been charged to reach each party, by sender; `besides` as in `Passed`.
    """

    def __init__(self, recording: "Tape | None" = None, held: Held | None = None) -> None:
        self.recording, self.held = recording, held or Held()
        self.round, self.stage = 0, ""
        self.differences: list[Difference] = []
        self.findings: list[Finding] = []
        self.stated: set[tuple[str, Party]] = set()
        self.passed: dict[tuple[str, Party], list[Passed]] = defaultdict(list)
        self.bits: dict[Party, Real] = defaultdict(lambda: np.zeros(1))
        self.besides: dict[Party, float] = defaultdict(float)
        self._values: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
        self._held_rows: Any = self.held.nodes
        self._slot: Real | None = None
        self._counts: Counter[tuple[Any, ...]] = Counter()

    @contextmanager
    def running(self, stage: str) -> Iterator[None]:
        """Lay what happens meanwhile at this stage's door."""
        outer, self.stage = self.stage, stage
        yield
        self.stage = outer

    @contextmanager
    def among(self, rows: Any, nodes: int) -> Iterator[None]:
        """Meanwhile only these of so many nodes have rows, unless `rows` is None."""
        if rows is not None:
            self._slot = np.eye(nodes)[rows]
            if self.held.nodes is not None:
                self._held_rows = np.flatnonzero(np.isin(rows, range(nodes)[self.held.nodes]))
        yield
        self._slot, self._held_rows = None, self.held.nodes

    def upload(self, bits: Any) -> None:
        """Charge each node that has a row."""
        paid = bits if self._slot is None else bits @ self._slot
        self.bits["server"] = self.bits["server"] + paid

    def given(self, party: Party, what: str, value: Any, by_node: bool = False) -> Any:
        """Something that rightly reaches a party. A held one gets what was recorded."""
        recorded, rows = self._turn(party, what, value, by_node)
        return value if rows is None else _patched(value, recorded, rows)

    def made(self, party: Party, what: str, value: Any, by_node: bool = False) -> Any:
        """Something that a party worked out. A held one must come to what was recorded.

        If it does not, the record goes on in its place, so that later stages are not blamed.
        """
        recorded, rows = self._turn(party, what, value, by_node)
        if rows is None or agree(value, recorded, rows):
            return value
        self.differences.append(Difference(self.stage, party, what, self.round))
        return _patched(value, recorded, rows) if _shape(value) == _shape(recorded) else value

    def _turn(self, party: Party, what: str, value: Any, by_node: bool) -> tuple[Any, Any]:
        """The value's counterpart in the recording, and the index of the part that is held."""
        key = self.round, self.stage, party, what
        if self.recording is None:
            self._values[key].append(_copy(value))
            return None, None
        earlier, turn = self.recording._values[key], self._counts[key]
        self._counts[key] += 1
        recorded = earlier[turn] if turn < len(earlier) else None
        if party == "server":
            return recorded, ... if self.held.server else None
        return recorded, self._held_rows if by_node or self.held.nodes is None else ...


def agree(value: Any, recorded: Any, rows: Any = ...) -> bool:
    """Whether these rows are the same to rounding. What was never recorded counts as zeros."""
    new = np.asarray(_copy(value))[rows]
    old = np.zeros_like(new) if recorded is None else np.asarray(recorded)[rows]
    if new.shape != old.shape:
        return False
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)


def _patched(value: Any, recorded: Any, rows: Any) -> Any:
    if recorded is None or (rows is not ... and _shape(value) != _shape(recorded)):
        return value
    if rows is ...:
        return _copy(recorded)
    patched = _copy(value)
    patched[rows] = recorded[rows]
    return patched


def _shape(value: Any) -> tuple[int, ...] | None:
    return None if value is None else tuple(np.shape(value))


def _copy(value: Any) -> Any:
    return value.resolve_conj().clone() if isinstance(value, Tensor) else copy.deepcopy(value)
