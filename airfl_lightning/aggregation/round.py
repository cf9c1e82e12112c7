"""One round of a scheme: the one path from gradients through the stages to estimates."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.base import Aggregate, LocalGradients
from airfl_lightning.aggregation.spread import Spread, spread
from airfl_lightning.aggregation.stages import Codec, LinkContext, Transfer
from airfl_lightning.core.lockstep import in_lockstep
from airfl_lightning.core.seeding import is_built_in
from airfl_lightning.core.tensors import mean_square_distance, to_numpy
from airfl_lightning.wireless.air import Air, AirError
from airfl_lightning.wireless.context import Context, on_band
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.snr import snr_db

if TYPE_CHECKING:
    from airfl_lightning.aggregation.scheme import Scheme


class Round:
    """Calls each stage with its own context, checks what it returns, and reports."""

    def __init__(self, scheme: Scheme, gradients: LocalGradients) -> None:
        self.scheme, self.gradients, self.state = scheme, gradients, scheme.run_state
        self.shard, self.stages = gradients.shard, scheme.stages()
        self.codecs = dict(zip(self.stages, scheme.codecs, strict=False))
        self.decodes = any(type(c).decode is not Codec.decode for c in scheme.codecs)
        self.widths: dict[str, int] = {}
        values, exact = gradients.values, gradients.exact
        linear = not self.decodes and scheme.server is None and exact.shape == values.shape[1:]
        self.truth = exact if linear else None
        self.base = self.state.join(gradients, scheme)
        self.contexts = {role: self._context(role) for role in self.stages}

    @cached_property
    def air(self) -> Air:
        scheme, base = self.scheme, self.base
        return Air(base.link, self.shard, scheme.seed, base.round, scheme.solver, scheme.pack)

    def run(self) -> Aggregate:
        """Take the gradients through every stage."""
        values = self.gradients.values
        nodes, size = values.shape
        self.state.release(values)
        for role, codec in self.codecs.items():
            self.widths[role] = self.contexts[role].size = values.shape[1]
            shape = (nodes, None if type(codec).decode is not Codec.decode else values.shape[1])
            values = self._call(role, "encode", values, shape).values
        if self.scheme.downlink.relays:
            parts = self._spread("uplink", values).split(values)
            signals = [answer for answer, _ in self._send("uplink", parts, values)]
            down = self._carry("downlink", values, (nodes,), signals=signals)
            self._check_power("uplink", self.air.uplink_fault())
            up, (estimates, vector) = None, self._decode_at_nodes(down)
        else:
            up = self._carry("uplink", values, ())
            self._check_power("uplink", self.scheme.uses_radio and self.air.uplink_fault())
            vector = self._decode(up.values[None].clone())[0]
            if self.scheme.server is not None:
                vector = self._call("server", "update", vector, (size,)).values
            down = self._carry("downlink", vector.clone(), (nodes,), ())
            if "radio" in self.scheme.downlink.uses:
                self._check_power("downlink", self.air.downlink_fault())
            estimates = down.values
            if estimates.ndim == 1:
                estimates = self._empty_estimates().copy_(estimates)
        result = Aggregate(estimates, server_estimate=vector)
        self._report_errors(result, up, down)
        self._report_costs(result)
        # They refer back to this round, which would hold its [K, d] until a garbage collection.
        self.contexts.clear()
        return result

    def _decode(self, values: Tensor) -> Tensor:
        for role in reversed(self.codecs):
            self.contexts[role].restart_randomness()
            values = self._call(role, "decode", values, (len(values), self.widths[role])).values
        return values

    def _decode_at_nodes(self, relayed: Transfer) -> tuple[Tensor, Tensor | None]:
        own = relayed.server_estimate
        if not self.decodes:
            return relayed.values, own
        if own is None or not self.state.needs_server_estimate:
            return self._decode(relayed.values), None
        # As one more row, since a second call could step the codec's state twice.
        decoded = self._decode(torch.cat([relayed.values, own[None]]))
        return decoded[:-1], decoded[-1]

    def _context(self, role: str) -> Any:
        if role in ("uplink", "downlink"):
            return self._link_context(role, None, self.base.size, self.truth)
        return self.state.context(role, self.stages[role])

    def _link_context(self, role: str, band: int | None, size: int, truth: Tensor | None) -> Any:
        """For the whole vector if `band` is None, else for that subcarrier's entries."""
        scheme, values = self.scheme, self.gradients.values

        def link() -> Link:
            return self.base.link if band is None else self.base.link.bands[band]

        def design_context() -> Context:
            design = scheme.link_on_band("uplink", band).design
            return self.state.context(on_band("design", band), design, draw_link=link)

        def empty_part() -> Tensor:
            return values.new_empty(len(values), size)

        return self.state.context(
            on_band(role, band),
            self.stages[role],
            LinkContext,
            size=size,
            draw_link=link,
            open_air=lambda: self.air if band is None else self.air.band(band),
            has_air=scheme.uses_radio,
            truth=truth,
            relayed=scheme.downlink.relays,
            coded=bool(self.codecs) or (role == "downlink" and scheme.server is not None),
            design_context=design_context,
            empty_estimates=self._empty_estimates if band is None else empty_part,
        )

    def _empty_estimates(self) -> Tensor:
        # The gradients are spent by now, unless a user's class has held on to them.
        first, values = next(iter(self.stages.values())), self.gradients.values
        return values if is_built_in(first) else torch.empty_like(values)

    def _subcarriers(self, role: str) -> int:
        """On how many a link runs. A relay runs wherever the uplink did."""
        link = getattr(self.scheme, "uplink" if self.scheme.downlink.relays else role)
        return len(self.base.link.bands) if link.per_band and self.scheme.uses_radio else 1

    def _spread(self, role: str, values: Tensor) -> Spread:
        return spread(values.shape[-1], self._subcarriers(role), self.scheme.pack, values.device)

    def _send(self, role: str, parts: list[Any], values: Tensor) -> list[tuple[Any, Context]]:
        """A link's answer to each part of `values`, and the context in which it gave it."""
        stage, contexts = self.stages[role], [self.contexts[role]]
        if self._subcarriers(role) > 1:
            layout = self._spread(role, values)
            truths = [None] * len(parts) if self.truth is None else layout.split(self.truth)
            bands = enumerate(zip(layout.sizes, truths, strict=True))
            contexts = [self._link_context(role, band, *part) for band, part in bands]

        def send(band: int) -> Any:
            try:
                return self.scheme.link_on_band(role, band).send(parts[band], contexts[band])
            except AirError as error:
                raise contexts[band].fault(str(error)) from None

        # Subcarriers interrupt each other, so only this puts the global generators back.
        with self.state.running(self.contexts[role], stage, always=len(parts) > 1):
            return list(zip(in_lockstep(send, len(parts)), contexts, strict=True))

    def _carry(
        self, role: str, values: Tensor, *rows: tuple[int, ...], signals: list[Any] | None = None
    ) -> Transfer:
        """What a link makes of `values`, or a relay of the `signals` that came from them."""
        layout = self._spread(role, values)
        watched = self.base.round == 1 and "radio" in self.stages[role].uses
        sent = self.air.transfers if watched else None
        answers = self._send(role, signals or layout.split(values), values)
        if watched and self.air.transfers == sent:
            warnings.warn(
                f"{self.contexts[role].label} sent nothing through context.air, so it has no "
                "channel, power limit or airtime. If that is meant, give it `uses = ()`.",
                stacklevel=1,
            )
        parts = [
            self._checked(answer, context, "send", [(*leading, size) for leading in rows])
            for (answer, context), size in zip(answers, layout.sizes, strict=True)
        ]
        return self._taken(role, "send", layout.join(parts))

    def _call(self, role: str, method: str, given: Any, shape: Any) -> Transfer:
        stage, context = self.stages[role], self.contexts[role]
        with self.state.running(context, stage):
            answer = getattr(stage, method)(given, context)
        return self._taken(role, method, self._checked(answer, context, method, [shape]))

    def _taken(self, role: str, method: str, transfer: Transfer) -> Transfer:
        stage, context = self.stages[role], self.contexts[role]
        # Later stages overwrite their input, which this one may still hold.
        values = transfer.values.to(self.gradients.values, copy=not is_built_in(stage)).contiguous()
        self.state.release(values, self.gradients.values)
        if not (role == "downlink" and is_built_in(stage)) and not _is_finite(values):
            raise context.fault(f"returned NaN or infinity from {method}")
        return replace(transfer, values=values)

    def _checked(self, answer: Any, context: Context, method: str, shapes: Any) -> Transfer:
        transfer = answer if isinstance(answer, Transfer) else Transfer(answer)
        values = transfer.values
        if isinstance(values, np.ndarray):
            values = torch.tensor(values.copy())
        if not isinstance(values, Tensor) or values.is_complex():
            kind = "a complex tensor" if isinstance(values, Tensor) else type(values).__name__
            raise context.fault(f"must return a real tensor from {method}, not {kind}")
        if values.numel() and any(_fits(values.shape, shape) for shape in shapes):
            return replace(transfer, values=values)
        wanted = ", ".join("m" if length is None else str(length) for length in shapes[0])
        hint = "; a shorter vector needs a decode" * (method == "encode" and None not in shapes[0])
        raise context.fault(
            f"returned shape {list(values.shape)} from {method}, not [{wanted}]{hint}"
        )

    def _check_power(self, role: str, fault: Any) -> None:
        if fault:
            raise self.contexts[role].fault(fault)

    def _report_errors(self, result: Aggregate, up: Transfer | None, down: Transfer) -> None:
        """The expected and measured errors, where every step is linear and knows its own."""
        truth, error = self.truth, down.error
        if truth is None or error is None or (up and up.error is None):
            return
        measured = down.measured
        if measured is None:
            measured = mean_square_distance(torch.atleast_2d(down.values), truth)
        if up and up.error:
            error += up.error
            if up.measured is not None:  # With the imaginary part that the server dropped.
                measured = measured + (up.measured - mean_square_distance(up.values[None], truth))
        if down.values.ndim == 2:
            measured = self.shard.gather(measured)
        total = result.per_node["mse"] = error.total
        result.metrics |= {
            "mse": float(total.mean()),
            "mse_max": float(total.max()),
            "mse_measured": float(to_numpy(measured).mean()),
        }
        if self.scheme.uses_radio:
            result.metrics |= {f"mse_{cause}": float(v.mean()) for cause, v in vars(error).items()}

    def _report_costs(self, result: Aggregate) -> None:
        if not self.scheme.uses_radio:
            result.metrics |= {"channel_uses": 0.0, "energy": 0.0}
            return
        figures = self.air.costs() | {
            f"{role}_snr_db": snr
            for role, snr in snr_db(self.air.link).items()
            if "radio" in self.stages[role].uses
        }
        result.metrics |= {name: float(value) for name, value in figures.items()}
        if self.air.has_analog_uplink:
            result.per_node["power_w"] = self.air.node_power


def _fits(shape: torch.Size, wanted: Any) -> bool:
    return len(shape) == len(wanted) and all(
        w in (n, None) for n, w in zip(shape, wanted, strict=True)
    )


def _is_finite(values: Tensor) -> bool:
    return bool(torch.stack(torch.aminmax(values)).isfinite().all())
