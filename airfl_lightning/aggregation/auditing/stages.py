"""A scheme whose stages' inputs and answers go on a tape, each as the work of one party."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from airfl_lightning.aggregation.auditing.bits import Passed
from airfl_lightning.aggregation.auditing.findings import Finding
from airfl_lightning.aggregation.auditing.medium import TapedAir
from airfl_lightning.aggregation.auditing.tape import Party, Tape
from airfl_lightning.aggregation.calls import Calls
from airfl_lightning.aggregation.gradients import Aggregate, LocalGradients
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.slots import Heard, Rows, Slot
from airfl_lightning.wireless.channels import Channels
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import Conditions
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.transfer import Transfer

Arrived = TypeVar("Arrived", Transfer, Heard)


def label(role: str, member: object) -> str:
    """A stage's role and class, as in errors."""
    return Key(role).describe(type(member).__name__)


def taped(scheme: Scheme, tape: Tape, other_channels: bool = False) -> Scheme:
    """The scheme on a tape. With `other_channels` the truth changes, but not its estimates."""

    # Derived from the scheme's own class, so that a preset's overrides are audited too.
    class Taped(type(scheme)):  # type: ignore[misc]
        def conditions(self, *args: Any, **options: Any) -> Conditions:
            drawn: Conditions = super().conditions(*args, **options)
            if not other_channels:
                return drawn
            bands = tuple(map(_other_channels, drawn.oracle.bands))
            return drawn._replace(oracle=replace(drawn.oracle, bands=bands))

        def tune_in(self, context: Context) -> None:
            super().tune_in(context)
            if context.has_air:
                context.attach(TapedAir(context.air, tape))

        def _open_calls(self, gradients: LocalGradients) -> Calls:
            return TapedCalls(self, gradients, tape)

        def aggregate(self, gradients: LocalGradients) -> Aggregate:
            tape.round, tape.stage = gradients.round, label("aggregator", scheme)
            result: Aggregate = super().aggregate(gradients)
            tape.made("nodes", "ends with", result.estimates, by_node=True)
            for key, context in gradients.context.opened.items():
                if context.logged.get("oracle"):
                    stage = Key(key.role).describe(context.kind)
                    tape.findings.append(Finding(stage, "oracle", "it reads context.oracle"))
            return result

    Taped.__name__ = type(scheme).__name__
    twin = copy.copy(scheme)
    twin.__class__ = Taped
    twin.attack = None  # What attackers know is not the scheme's doing.
    return twin


class TapedCalls(Calls):
    """What a stage is given counts as the work of whoever called it."""

    def __init__(self, scheme: Scheme, gradients: LocalGradients, tape: Tape) -> None:
        super().__init__(scheme, gradients)
        self._tape = tape
        self._labels = {role: label(role, stage) for role, stage in scheme.stages().items()}
        self._decoder: Party = "server"

    def encode(self, role: str, values: Tensor, exchange: Callable[[Tensor], Transfer]) -> Tensor:
        encode = partial(super().encode, role, exchange=exchange)
        return self._step(role, "nodes", "encodes", encode, values)

    def decode(self, role: str, values: Tensor) -> Tensor:
        return self._step(role, self._decoder, "decodes", partial(super().decode, role), values)

    def update(self, estimate: Tensor) -> Tensor:
        return self._step("server", "server", "computes", super().update, estimate)

    def at_each_node(self, decode: Callable[[Tensor], Tensor], heard: Transfer) -> Transfer:
        self._decoder = "nodes"
        return super().at_each_node(decode, heard)

    def assign(self) -> list[Rows]:
        with self._tape.running(self._labels.get("grouping", self._tape.stage)):
            groups = super().assign()
            sizes = self._tape.made("server", "assigns", np.array(list(map(len, groups))))
            rows = self._tape.made("server", "assigns", np.concatenate(groups))
            return np.split(rows, sizes.cumsum()[:-1])

    def combine(self, sums: Sequence[Heard]) -> Tensor:
        with self._tape.running(self._labels.get("rule", self._tape.stage)):
            return self._made("server", "combines", super().combine(sums))

    def uplink(self, values: Tensor, slot: Slot) -> Heard:
        given, uplink = self._input("nodes", values), partial(super().uplink, slot=slot)
        with self._tape.among(slot.rows, len(values)):
            return self._link("uplink", "server", uplink, given)

    def downlink(self, vector: Tensor) -> Transfer:
        return self._link("downlink", "nodes", super().downlink, self._input("server", vector))

    def relay(self, values: Tensor) -> Transfer:
        values = self._input("nodes", values)
        # The nodes' signals are made as the relay reads them, so the two links act as one.
        with self._tape.running(f"{self._labels['uplink']} with {self._labels['downlink']}"):
            heard = super().relay(values)
            return replace(heard, values=self._made("nodes", "receives", heard.values))

    def _step(
        self, role: str, party: Party, verb: str, step: Callable[[Tensor], Tensor], given: Tensor
    ) -> Tensor:
        given = self._input(party, given)
        with self._tape.running(self._labels[role]):
            return self._made(party, verb, step(given))

    def _link(
        self, role: str, receiver: Party, carry: Callable[[Tensor], Arrived], given: Tensor
    ) -> Arrived:
        tape, stage = self._tape, self._labels[role]
        bits, besides = tape.bits[receiver], tape.besides[receiver]
        with tape.running(stage):
            transfer = carry(given)
            values = transfer.values
            if "radio" not in getattr(self._scheme, role).uses:  # Declared free.
                arrived = tape.given(receiver, "receives", values, by_node=values.ndim == 2)
                return replace(transfer, values=arrived)
            vector = np.atleast_2d(values.numpy())[0].copy()
            carried = tape.bits[receiver] - bits, tape.besides[receiver] - besides
            tape.passed[stage, receiver].append(Passed(tape.round, vector, *carried))
            return replace(transfer, values=self._made(receiver, "receives", values))

    def _input(self, party: Party, values: Tensor) -> Tensor:
        return self._made(party, "passes on", values)

    def _made(self, party: Party, verb: str, values: Tensor) -> Tensor:
        by_node = party == "nodes" and values.ndim == 2 and len(values) >= self._nodes
        made: Tensor = self._tape.made(party, verb, values, by_node)
        return made


def _other_channels(channels: Channels) -> Channels:
    """Every coefficient with another strength and phase, the same in each run."""
    parts = np.random.default_rng(0).normal(size=(2, *channels.uplink.shape))
    factors = np.exp(parts[0] + 1j * parts[1])
    uplink, downlink = channels.uplink * factors, channels.downlink * factors.conj()
    return replace(channels, uplink=uplink, downlink=downlink)
