"""Measuring a linear analog link from beside it. It sees the truth, and changes no signal."""

import torch
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.tensors import row_energy
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.limits import forwarding_fault
from airfl_lightning.wireless.symbols import Symbols
from airfl_lightning.wireless.transceivers import (
    ExpectedError,
    Transceivers,
    expected_error,
    perfect_downlink,
)


class Meter:
    """Sums what `expected_error` needs, and the real error, over blocks of one subcarrier.

    Args:
        air: The subcarrier's medium.
        symbols: What the nodes send.
        design: The transceivers.
        offsets: What each listener adds to its estimate.
    """

    def __init__(self, air: Air, symbols: Symbols, design: Transceivers, offsets: Real) -> None:
        self._air, self._symbols, self._design = air, symbols, design
        entries, truth = symbols.entries, air._oracle.truth
        self._mean = 0.0 if truth is None else float(truth.mean())
        # The wanted sum without its mean, and the constant that carries the means.
        self._known = entries.new_ones(2, entries.shape[1])
        self._known[0] = 0 if truth is None else truth - self._mean
        self._offset_errors = symbols.constant(offsets[:, None] - self._mean)
        self._moments: Tensor | int = 0
        self._squared_error: Tensor | int = 0

    def observe(self, columns: slice, estimates: Tensor) -> None:
        """Take in the block that has just been sent. `estimates` are its complex symbols."""
        antennas, known = self._air._noise_free, self._symbols.modulate(self._known[:, columns])
        assert antennas is not None
        conjugates = [] if self._design.forward_conjugate is None else [antennas.conj()]
        basis = torch.cat([antennas, *conjugates, known]).to(torch.complex128)
        errors = estimates.sub_(known[0]).addmm_(self._offset_errors, known[1:])
        self._moments = self._moments + basis @ basis.mH
        self._squared_error = self._squared_error + row_energy(errors)

    def read(self, relayed: bool) -> tuple[ExpectedError, Tensor, str | None]:
        """The expected error, each listener's measured one, and any fault of the server's power."""
        assert isinstance(self._moments, Tensor)
        assert isinstance(self._squared_error, Tensor)
        channels, budget = self._air._oracle.channels, self._air.link.budget
        count = self._symbols.count
        moments = self._moments.cpu().numpy() / count
        fault = forwarding_fault(self._design, channels.uplink, budget, moments)
        downlink = channels.downlink
        if not relayed:
            downlink, budget = perfect_downlink(self._air.link)
        error = expected_error(
            self._design, downlink, budget, moments, self._mean, channels.jamming
        )
        return error, self._squared_error / count, fault
