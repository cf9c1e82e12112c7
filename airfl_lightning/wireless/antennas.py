"""Analog signals for any b, M and a: the antennas' sum on one subcarrier, and reading it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.tensors import row_energy
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.meter import Meter
from airfl_lightning.wireless.symbols import Symbols
from airfl_lightning.wireless.transceivers import Transceivers
from airfl_lightning.wireless.transfer import Transfer


@dataclass(frozen=True)
class Antennas:
    """What the server's antennas receive. It is made as it is read, so no `[N, d]` is ever held.

    Attributes:
        air: The subcarrier's medium.
        symbols: What the nodes send.
        design: The transceivers.
        designer: The context of whoever answers for the design's power.
        forwards: Whether M y is a signal that the server could send, and not just its own sum.
    """

    air: Air
    symbols: Symbols
    design: Transceivers
    designer: Context
    forwards: bool = True

    def relay(self) -> Transfer:
        """Forward M y to the nodes, whose estimates overwrite their entries."""
        return self._read(self.air.down, self.symbols.shard.rows, self.symbols.entries)

    def combine(self) -> Transfer:
        """The server keeps what it would forward, read as the design has the nodes read it."""
        design, entries = self.design, self.symbols.entries
        alike = replace(
            design,
            receive=np.full_like(design.receive, design.receive.mean()),
            offsets=np.full(len(design.offsets), design.offsets.mean()),
            server_combiner=None,
        )
        estimate = entries.new_empty(1, entries.shape[1])
        heard = replace(self, design=alike)._read(self._keep, slice(1), estimate)
        return replace(heard, values=estimate[0])

    def _read(self, listen: Callable[[Tensor], Tensor], rows: slice, out: Tensor) -> Transfer:
        """Fill `out` with a_k listen(M y) + offset_k, for the nodes k in `rows`."""
        air, symbols, design, constant = self.air, self.symbols, self.design, self.symbols.constant
        transmit = constant(design.transmit[symbols.shard.rows, None])
        forward, receive = constant(design.forwarding), constant(design.receive[rows, None])
        offsets = constant(design.offsets[rows, None]).real
        meter, server_parts = Meter(air, symbols, design, design.offsets[rows]), []
        for columns in symbols.chunks:
            block = symbols.entries[:, columns]
            width = block.shape[1]
            received = air.up(transmit * symbols.modulate(block), continued=columns.start > 0)
            if design.server_combiner is not None:
                combined = constant(design.server_combiner[None].conj()) @ received
                server_parts.append(symbols.demodulate(combined, width)[0] + design.server_offset)
            if design.forward_conjugate is not None:
                received = torch.cat([received, received.conj()])
            estimates = listen(forward @ received).mul_(receive)
            torch.add(symbols.demodulate(estimates, width), offsets, out=out[:, columns])
            meter.observe(columns, estimates)
        error, measured, fault = meter.read(relayed=out is symbols.entries)
        if fault and self.forwards:
            raise self.designer.fault(fault)
        return Transfer(out, error, measured, torch.cat(server_parts) if server_parts else None)

    def _keep(self, forwarded: Tensor) -> Tensor:
        if self.forwards:  # An ideal downlink is charged the power that this would have taken.
            self.air.ledger.forwarding.append((row_energy(forwarded).sum(), forwarded.shape[1]))
        return forwarded.sum(dim=0, keepdim=True)
