"""The medium of one round. It alone uses the true channels, and it charges what it carries."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.tensors import column_chunks, complex_like, row_energy, to_numpy
from airfl_lightning.wireless.beamforming import Solver
from airfl_lightning.wireless.beams import received_power
from airfl_lightning.wireless.control import bits_of, rounded
from airfl_lightning.wireless.ledger import Ledger, Purpose
from airfl_lightning.wireless.link import Conditions
from airfl_lightning.wireless.noise import NoiseRows
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.rates import broadcast_rate, upload_rates
from airfl_lightning.wireless.spread import Spread, spread
from airfl_lightning.wireless.transfer import AirError

_SIGNAL_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Air:
    """Signals are tensors with a column for each channel use, in square roots of watts.

    Attributes:
        link: What the radios know of it.
        solver: The beamforming solver that the user chose.
        pack: Whether analog links put two real entries into a symbol.
        control_bits: The bits of a number of side information; None if that is exact and free.
        ledger: What has been sent in this round, on all subcarriers.
    """

    def __init__(
        self,
        conditions: Conditions,
        shard: NodeShard,
        seed: int,
        round: int,
        solver: Solver | str = "sca",
        pack: bool = False,
        control_bits: int | None = None,
    ) -> None:
        self.link, self._oracle = conditions
        self.shard, self.solver, self.pack = shard, solver, pack
        self.control_bits = control_bits
        self.ledger = Ledger(self.link, shard)
        self._seed, self._round = seed, round
        self._noise: dict[Stream, NoiseRows] = {}
        self._constants: dict[str, Any] = {}
        self._transmission: int | None = None
        self._noise_free: Tensor | None = None

    def up(self, signals: Tensor, continued: bool = False) -> Tensor:
        """This rank's nodes send `[nodes, n]` at once; the antennas receive `[N, n]`.

        Each call is a transmission, unless it is `continued` from the call before. A node's power
        limit holds for its mean over the transmissions in which it sends anything.
        """
        _check_signals("up", signals, len(self.shard.nodes), "node")
        if self._transmission is None:
            self._transmission = self.ledger.transmissions - 1
        if not continued or self._transmission < 0:
            self._transmission += 1
        self.ledger.nodes_send(self._transmission, row_energy(signals), signals.shape[1])
        return self._in_blocks(self._up, signals)

    def down(self, signals: Tensor) -> Tensor:
        """The antennas send `[N, n]`; this rank's nodes receive `[nodes, n]`."""
        _check_signals("down", signals, self.link.num_antennas, "antenna")
        self.ledger.server_sends(row_energy(signals).sum(), signals.shape[1])
        return self._in_blocks(self._down, signals)

    def upload(self, bits: float | Real, payload: Tensor | None = None) -> Any:
        """Charge each available node a slot for `bits` (or its own), at its Shannon rate.

        The server gets `payload`, this rank's nodes' `[nodes, ...]`, which is returned. The rows
        of nodes that have dropped out do not arrive, so give them no weight.
        """
        if payload is not None and _rows(payload) != (len(self.shard.nodes),):
            raise AirError("gives air.upload a payload that is no tensor with a row for each node")
        self._upload(_checked_bits("upload", bits, ((), (self.shard.num_nodes,))), "data")
        return payload

    def broadcast(self, bits: float, payload: Tensor | None = None) -> Any:
        """Charge the server for `bits` to all nodes, at the slowest one's Shannon rate.

        The nodes get `payload`, which is returned.
        """
        if not isinstance(payload, Tensor | None):
            raise AirError("gives air.broadcast a payload that is no tensor")
        self._broadcast(float(_checked_bits("broadcast", bits, ((),))), "data")
        return payload

    def report(self, numbers: Tensor, round_up: bool = False) -> Real:
        """Side information from this rank's nodes, `[nodes, ...]`. The server gets `[K, ...]`."""
        if not isinstance(numbers, Tensor) or numbers.shape[:1] != (len(self.shard.nodes),):
            raise AirError(
                "gives air.report something other than a tensor with a row for each node"
            )
        told = _as_array(self.shard.gather(numbers))
        if self.control_bits:
            self._upload(np.asarray(bits_of(told, self.control_bits) / len(told)), "control")
        arrived: Real = rounded(told, self.control_bits, round_up)
        return arrived

    def announce(self, numbers: Any, round_up: bool = False) -> Any:
        """Side information from the server, which all nodes get. A tensor arrives as an array."""
        told = _as_array(numbers) if isinstance(numbers, Tensor) else numbers
        if self.control_bits:
            self._broadcast(bits_of(told, self.control_bits), "control")
        return rounded(told, self.control_bits, round_up)

    def announce_slots(self, count: int) -> None:
        """Charge for telling each node which of so many slots is its own."""
        if self.control_bits:
            self._broadcast(self.shard.num_nodes * math.log2(count), "control")

    def charge_pilots(self, symbols: int) -> None:
        """Charge pilots of this length for the estimates that were read, and their feedback."""
        link, budget, antennas = self.link, self.link.budget, self.link.num_antennas
        senders, feedback = link.available, 0
        for used in (band.used for band in link.bands):
            # Over reciprocal channels, the nodes learn their uplinks from the server's pilots.
            mirrored = "uplink" in used and link.reciprocal
            if "uplink" in used and not mirrored:
                energy = symbols * budget.node_power[senders].sum()
                self.ledger.charge("uplink", "pilots", symbols * senders.sum(), energy)
            if "downlink" in used or mirrored:
                uses = symbols * antennas
                self.ledger.charge("downlink", "pilots", uses, uses * budget.server_power)
            for power in (power for name, power in used.items() if name.startswith("sum")):
                self.ledger.charge("uplink", "pilots", symbols, symbols * power)
            if mirrored or ("downlink" in used and antennas > 1):
                feedback += 2 * antennas - 1  # The server's beam needs all but a common phase.
        if feedback and self.control_bits:
            self._upload(np.asarray(feedback * self.control_bits), "control")

    def received_power(
        self,
        mean_square: Callable[[Complex | Real], float],
        beam: Complex,
        transmit: Complex,
        real: bool = False,
    ) -> float:
        """The power that the server would measure on a beam, if the nodes sent with `transmit`."""
        true, noise = self._oracle.channels.uplink, self.link.budget.server_noise
        if (jamming := self._oracle.channels.jamming) is not None and beam.any():
            noise += abs(np.vdot(beam, jamming)) ** 2 / np.vdot(beam, beam).real
        return received_power(true, noise, mean_square, beam, transmit, real)

    def strengths(self) -> Real:
        """The power that the server would measure on all antennas for each node's watt."""
        return np.linalg.norm(self._oracle.channels.uplink, axis=1) ** 2

    def charge_downlink(self, entries: int) -> None:
        """Charge an analog broadcast without sending it: at the forwarding's power, or in full."""
        symbols = math.ceil(entries / 2) if self.pack else entries
        power = self.link.budget.server_power
        if self.ledger.forwarding:
            energies, lengths = zip(*self.ledger.forwarding, strict=True)
            power = float(sum(energies)) / sum(lengths)
            self.ledger.forwarding.clear()
        self.ledger.server_sends(symbols * power, symbols)

    def noise(self, stream: Stream, rows: range, device: torch.device) -> NoiseRows:
        """The round's random numbers for some nodes or antennas, which go on from call to call."""
        if stream not in self._noise:
            among = range(self.shard.num_nodes) if rows is self.shard.nodes else rows
            self._noise[stream] = NoiseRows(self._seed, stream, self._round, rows, device, among)
        return self._noise[stream]

    def draw_other_noise(self) -> None:
        """For a second medium in one round, whose noise must not repeat the first's."""
        self._round += 2**40

    def spread(self, values: Tensor) -> Spread:
        """How the entries of the last axis are dealt out to the subcarriers."""
        return spread(values.shape[-1], len(self.link.bands), self.pack, values.device)

    def bands(self, dealt: Spread) -> list[Self]:
        """The medium of each subcarrier in use. Their first transmissions are one, and so on."""
        if len(self.link.bands) == 1:
            return [self]
        truth = self._oracle.truth
        truths = [None] * len(dealt.sizes) if truth is None else dealt.split(truth)
        self._transmission = None
        parts = [copy.copy(self) for _ in truths]
        for index, part in enumerate(parts):
            part.link, part._constants = self.link.bands[index], {}
            part._oracle = Oracle(self._oracle.bands[index : index + 1], truths[index])
            part._transmission = self.ledger.transmissions - 1
        return parts

    def among(self, rows: NDArray[np.int64], seed: int) -> "Air":
        """The medium of a slot for these of the K nodes, with its own ledger and noise."""
        oracle = Oracle(tuple(band.rows(rows) for band in self._oracle.bands))
        conditions = Conditions(self.link.among(rows, f"{rows[0]} "), oracle)
        settings = self.solver, self.pack, self.control_bits
        return Air(conditions, NodeShard(len(rows)), seed, self._round, *settings)

    def for_link(self, truth: Tensor | None) -> Self:
        """The same medium for one call of a link, whose errors are measured against `truth`."""
        view = copy.copy(self)
        view._oracle, view._transmission = Oracle(self._oracle.bands, truth), None
        return view

    def _up(self, signals: Tensor) -> Tensor:
        channels = self._constant("h", self._oracle.channels.uplink[self.shard.rows].T, signals)
        # The channel adds the nodes' signals up, and so does the all-reduce over ranks.
        summed = self._noise_free = self.shard.sum(channels @ signals)
        noise = self.noise(Stream.SERVER_NOISE, range(len(summed)), summed.device)
        heard = summed.add(noise.complex_normal(summed), alpha=self.link.budget.server_noise**0.5)
        if (jamming := self._oracle.channels.jamming) is not None:
            sent = self.noise(Stream.JAMMING, range(1), heard.device).complex_normal(heard[:1])
            heard.addmm_(self._constant("jamming", jamming[:, None], heard), sent)
        return heard

    def _down(self, signals: Tensor) -> Tensor:
        rows, budget = self.shard.rows, self.link.budget
        channels = self._constant("q", self._oracle.channels.downlink[rows].conj(), signals)
        amplitude = self._constant("sigma", np.sqrt(budget.node_noise[rows, None]), signals)
        noise = self.noise(Stream.NODE_NOISE, self.shard.nodes, signals.device)
        heard = noise.complex_normal(signals[:1].expand(len(channels), -1)).mul_(amplitude)
        return heard.addmm_(channels, signals)

    def _upload(self, bits: Real, purpose: Purpose) -> None:
        for band in self.link.bands if purpose == "data" else ():
            band.used["uplink"] = 1
        if "upload" not in self._constants:
            self._constants["upload"] = upload_rates(Conditions(self.link, self._oracle))
        uses = self.link.available * bits / self._constants["upload"]
        self.ledger.charge("uplink", purpose, uses.sum(), uses @ self.link.budget.node_power)

    def _broadcast(self, bits: float, purpose: Purpose) -> None:
        for band in self.link.bands if purpose == "data" else ():
            band.used["downlink"] = 1
        if "broadcast" not in self._constants:
            conditions = Conditions(self.link, self._oracle)
            self._constants["broadcast"] = broadcast_rate(conditions, self.solver)
        uses = bits / self._constants["broadcast"]
        self.ledger.charge("downlink", purpose, uses, uses * self.link.budget.server_power)

    def _in_blocks(self, carry: Callable[[Tensor], Tensor], signals: Tensor) -> Tensor:
        signals = signals.to(signals.dtype.to_complex())
        chunks = column_chunks(signals, max(self._oracle.channels.uplink.shape))
        if len(chunks) == 1:
            return carry(signals)
        return torch.cat([carry(signals[:, columns]) for columns in chunks], dim=1)

    def _constant(self, name: str, values: ArrayLike, like: Tensor) -> Tensor:
        if name not in self._constants:
            self._constants[name] = complex_like(values, like)
        constant: Tensor = self._constants[name].to(like.dtype)
        return constant


def _rows(payload: Any) -> tuple[int, ...]:
    return tuple(payload.shape[:1]) if isinstance(payload, Tensor) else ()


def _as_array(numbers: Tensor) -> Any:
    """Integers and complex numbers stay so."""
    return to_numpy(numbers) if numbers.is_floating_point() else numbers.numpy(force=True).copy()


def _check_signals(method: str, signals: Any, rows: int, sender: str) -> None:
    is_signal = isinstance(signals, Tensor) and signals.dtype in _SIGNAL_TYPES
    if not is_signal or signals.ndim != 2 or len(signals) != rows or not signals.numel():
        kind = signals.dtype if isinstance(signals, Tensor) else type(signals).__name__
        raise AirError(
            f"gives air.{method} a {kind} of shape {list(getattr(signals, 'shape', ()))}, not a "
            f"real or complex tensor [{rows}, n] with a row for each {sender}"
        )


def _checked_bits(method: str, bits: Any, shapes: tuple[tuple[int, ...], ...]) -> Real:
    counts = to_numpy(bits) if isinstance(bits, Tensor) else np.asarray(bits, dtype=np.float64)
    if counts.shape not in shapes or not (np.isfinite(counts) & (counts >= 0)).all():
        each = f", or one for each of all {shapes[-1][0]} nodes" if shapes[-1] else ""
        raise AirError(f"gives air.{method} {counts} bits, not one count of at least 0{each}")
    return counts
