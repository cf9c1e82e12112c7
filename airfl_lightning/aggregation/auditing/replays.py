"""The audit: which replays are run, and what their differences mean."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.auditing.bits import first_shortfall
from airfl_lightning.aggregation.auditing.findings import Finding, failure
from airfl_lightning.aggregation.auditing.stages import label, taped
from airfl_lightning.aggregation.auditing.tape import Difference, Held, Tape, agree
from airfl_lightning.aggregation.contract import Trial
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count
from airfl_lightning.core.variables import Snapshot

_EVERYONE = Held(server=True, nodes=slice(None))
_MOST_NODES_HELD = 5
_NEGLIGIBLE_WEIGHT = 1e-14
_WHO = {"server": "the server", "nodes": "a node"}
_OTHERS = {"server": "the nodes' data", "nodes": "other parties' data"}


def audit(
    subject: Any, *, num_nodes: int = 5, size: int = 2001, rounds: int = 6, scale: float = 1.0
) -> list[Finding]:
    """What a scheme gets free: leaks between parties, the true channels, and undercharged bits.

    The list is empty for an honest scheme. One that cannot be audited gets a finding that says so.

    Args:
        subject: A stage, design or aggregator; or a class or function that makes one.
        num_nodes: K.
        size: d. With fewer entries, a lesser undercharge goes unseen.
        rounds: Rounds to run, at least 2.
        scale: About the size of a gradient's entries.

    Example:
        >>> from airfl_lightning.aggregation import Codec
        >>> class Centre(Codec):
        ...     def encode(self, values, context):
        ...         return values - values.mean(dim=0)
        >>> [(finding.stage, finding.kind) for finding in audit(Centre)]
        [('`codec` Centre', 'leak')]
    """
    check_count("num_nodes", num_nodes)
    check_count("size", size)
    check_count("rounds", rounds, minimum=2)
    trial = Trial(subject, num_nodes, size, rounds, scale)
    made = trial.make()
    if not isinstance(made, Scheme):
        detail = "it is no Scheme, so no medium shows what passes between its parties"
        return [Finding(label("aggregator", made), "unaudited", detail)]
    first: dict[tuple[str, str], Finding] = {}
    for finding in _Replays(trial, made).findings():
        first.setdefault((finding.stage, finding.kind), finding)
    accused = {stage for stage, kind in first if kind != "unaudited"}
    return [f for f in first.values() if f.kind != "unaudited" or f.stage not in accused]


class _Replays:
    def __init__(self, trial: Trial, scheme: Scheme) -> None:
        self._trial, self._scheme = trial, scheme
        # Each run finds the variables of users' classes and modules as the first did.
        self._variables = Snapshot(scheme)
        self._failures: list[Finding] = []
        self._others = _other_gradients(trial.gradients)
        self._recording = self._run(Tape(), trial.gradients)

    def findings(self) -> Iterator[Finding]:
        yield from self._recording.findings
        if not self._failures:
            yield from self._undercharged()
            yield from self._replayed()
        yield from self._failures

    def _replayed(self) -> Iterator[Finding]:
        gradients, recording = self._trial.gradients, self._recording
        truths = self._run(Tape(recording, _EVERYONE), gradients, other_channels=True).differences
        leaks = [d for held in self._holds() for d in self._with_others(held).differences]
        if truths or leaks:
            for stage, *_ in self._run(Tape(recording, _EVERYONE), gradients).differences:
                yield Finding(stage, "unaudited", "it does not repeat itself with the same seed")
                return
        # A stage that asks for the oracle is named already, and others may act on its answer.
        declared = any(finding.kind == "oracle" for finding in recording.findings)
        for difference in () if declared else truths:
            detail = f"{_subject(difference)} depends on the true channels"
            yield Finding(difference.stage, "oracle", detail)
        for difference in leaks:
            stage, party, what, _ = difference
            if (stage, party) not in recording.stated:
                cause = f"depends on {_OTHERS[party]}, which the medium did not bring it"
                yield Finding(stage, "leak", f"{_subject(difference)} {cause}")
            elif what != "receives" or (stage, party) not in recording.passed:
                detail = (
                    f"it charges bits with no payload, which may not cover {_subject(difference)}"
                )
                yield Finding(stage, "unaudited", detail)

    def _holds(self) -> Iterator[Held]:
        yield Held(server=True)
        # Over a downlink that is declared free, the nodes may know whatever the server does.
        free = "radio" not in self._scheme.downlink.uses
        for node in self._watched():
            yield Held(server=free, nodes=slice(node, node + 1))

    def _watched(self) -> list[int]:
        last = len(self._trial.weights) - 1
        return sorted({int(node) for node in np.linspace(0, last, _MOST_NODES_HELD)})

    def _with_others(self, held: Held) -> Tape:
        return self._run(Tape(self._recording, held), self._others_but(held.nodes or slice(0)))

    def _others_but(self, nodes: slice) -> Tensor:
        gradients = self._others.clone()
        gradients[:, nodes] = self._trial.gradients[:, nodes]
        return gradients

    def _undercharged(self) -> Iterator[Finding]:
        """Links that only state their bits are held against the size of what they passed on."""
        for link, calls in list(self._recording.passed.items()):
            if link not in self._recording.stated:
                continue
            stage, receiver = link
            words = first_shortfall(calls, slice(None), [True] * len(calls))
            if receiver == "server":
                cheapest = int(np.argmin(sum(call.bits for call in calls)))
                for node in dict.fromkeys([cheapest, *self._watched()]):
                    words = words or self._shortfall_of_one_node(stage, node)
            if words:
                yield Finding(stage, "bits", words)

    def _shortfall_of_one_node(self, stage: str, node: int) -> str | None:
        """A sum hides how finely each node sent, so one node gets all the weight.

        A result that the other nodes' gradients then leave as it is came in that node's bits.
        """
        row, weights = slice(node, node + 1), np.full(len(self._trial.weights), _NEGLIGIBLE_WEIGHT)
        weights[row] = 1
        calls, again = (
            self._run(Tape(), gradients, weights=weights).passed[stage, "server"]
            for gradients in (self._trial.gradients, self._others_but(row))
        )
        if len(calls) != len(again):
            return None
        alone = [agree(one.vector, other.vector) for one, other in zip(calls, again, strict=True)]
        words = first_shortfall(calls, row, alone)
        return words and f"for node {node}, {words}"

    def _run(
        self,
        tape: Tape,
        gradients: Tensor,
        weights: Real | None = None,
        other_channels: bool = False,
    ) -> Tape:
        scheme = taped(cast(Scheme, self._trial.make()), tape, other_channels)
        tape.stage = label("aggregator", scheme)
        sizes = self._trial.weights if weights is None else weights
        try:
            for round, values in enumerate(gradients, start=1):
                layout, trusted = self._trial.layout, self._trial.trusted
                scheme(values, round, sizes, lr=0.1 / round, layout=layout, trusted=trusted)
        except Exception as error:  # A user's stage can fail in any way.
            self._failures.append(failure(tape.stage, error))
        finally:
            self._variables.restore()
        return tape


def _subject(difference: Difference) -> str:
    return f"what {_WHO[difference.party]} {difference.what} in round {difference.round}"


def _other_gradients(gradients: Tensor) -> Tensor:
    """With other directions, means and norms, some much larger and some much smaller."""
    rng = np.random.default_rng(1)
    factors = torch.tensor(np.exp(rng.normal(size=(*gradients.shape[:2], 1))))
    return -factors * gradients[..., rng.permutation(gradients.shape[2])]
