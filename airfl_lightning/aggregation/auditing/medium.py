"""The medium, with everything that goes into it and comes out of it on a tape."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.auditing.bits import NUMBER_BITS, least_bits, shortfall
from airfl_lightning.aggregation.auditing.findings import Finding
from airfl_lightning.aggregation.auditing.tape import Party, Tape
from airfl_lightning.core.arrays import Real
from airfl_lightning.wireless.air import Air


class TapedAir(Air):
    """Takes over a round's medium. A replay has no power limits, since its senders are misled."""

    def __init__(self, air: Air, tape: Tape) -> None:
        vars(self).update(vars(air))
        self._tape = tape
        if tape.recording:
            vars(self.ledger).update(uplink_fault=lambda: None, downlink_fault=lambda: None)

    def among(self, *args: Any) -> "TapedAir":
        return TapedAir(super().among(*args), self._tape)

    def up(self, signals: Tensor, continued: bool = False) -> Tensor:
        received = super().up(signals, continued)
        self._tape.made("nodes", "transmits", signals, by_node=True)
        if self._tape.recording:  # The meter judges the server's power by it.
            self._noise_free = torch.zeros_like(received)
        arrived: Tensor = self._deliver("server", "signals", received)
        return arrived

    def down(self, signals: Tensor) -> Tensor:
        heard = super().down(signals)
        self._tape.made("server", "transmits", signals)
        if self._tape.recording:  # Other noise, which only the node that hears it may know.
            heard = heard + 0.1 * heard.roll(1, dims=1)
        arrived: Tensor = self._deliver("nodes", "signals", heard, by_node=True)
        return arrived

    def upload(self, bits: float | Real, payload: Any = None) -> Any:
        super().upload(bits, payload)
        tape, available = self._tape, self.link.available
        paid = available * np.asarray(bits, dtype=np.float64)
        tape.upload(paid)
        if payload is None:
            tape.stated.add((tape.stage, "server"))
            return None
        tape.made("nodes", "uploads", payload, by_node=True)
        for node in np.flatnonzero(available):
            self._weigh("a node", paid[node], payload[node])
        arrived = tape.given("server", "payload", payload)
        if arrived is not payload and arrived.shape == payload.shape:
            silent = torch.tensor(~available)
            arrived[silent] = payload[silent]  # These never arrive, so they are not held.
        return arrived

    def broadcast(self, bits: float, payload: Any = None) -> Any:
        super().broadcast(bits, payload)
        tape = self._tape
        tape.bits["nodes"] = tape.bits["nodes"] + float(bits)
        if payload is None:
            tape.stated.add((tape.stage, "nodes"))
            return None
        tape.made("server", "broadcasts", payload)
        self._weigh("the server", float(bits), payload)
        return tape.given("nodes", "payload", payload)

    def report(self, numbers: Tensor, *args: Any, **options: Any) -> Any:
        told = super().report(numbers, *args, **options)
        self._tape.made("nodes", "reports", numbers, by_node=True)
        return self._deliver("server", "report", told)

    def announce(self, numbers: Any, *args: Any, **options: Any) -> Any:
        told = super().announce(numbers, *args, **options)
        self._tape.made("server", "announces", numbers)
        return self._deliver("nodes", "announcement", told)

    def received_power(self, *args: Any, **options: Any) -> Any:
        return self._deliver("server", "power", super().received_power(*args, **options))

    def strengths(self) -> Any:
        return self._deliver("server", "strengths", super().strengths())

    def _deliver(self, party: Party, what: str, value: Any, by_node: bool = False) -> Any:
        numbers = np.asarray(value[0] if by_node else value)
        self._tape.besides[party] += NUMBER_BITS * numbers.size * (1 + np.iscomplexobj(numbers))
        return self._tape.given(party, what, value, by_node)

    def _weigh(self, sender: str, paid: float, payload: Tensor) -> None:
        tape = self._tape
        if not tape.recording and (words := shortfall(paid, least_bits(payload.numpy()))):
            detail = f"in round {tape.round}, {sender} pays {words}"
            tape.findings.append(Finding(tape.stage, "bits", detail))
