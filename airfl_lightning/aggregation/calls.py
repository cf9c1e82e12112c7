"""How a round calls a stage: with its own context and seeds, and with checks on its answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.answers import answer, check_finite, checked
from airfl_lightning.aggregation.gradients import LocalGradients
from airfl_lightning.aggregation.slots import GroupSlot, Heard, Rows, Slot, assigned, join_logs
from airfl_lightning.aggregation.stages import Carrier, Chain, Codec
from airfl_lightning.core.state import is_array, leaves
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class Calls:
    """The stages of one round, as plain functions of tensors.

    A stage may keep what it is given or returns, and the next may overwrite it. So its answer is
    copied, unless it is a link that works `in_place`.

    Attributes:
        codecs: By role, in the order in which they encode.
        truth: The true global gradient, if every vector on the way is meant to equal it.
        transfers: What the links returned in the round's own exchange.
    """

    def __init__(self, scheme: Chain, gradients: LocalGradients) -> None:
        self._scheme, self._root, self._like = scheme, gradients.context, gradients.values
        self.codecs = dict(zip(scheme.stages(), scheme.codecs, strict=False))
        self._decodes = any(map(_decodes, scheme.codecs))
        self._nodes, self._size = gradients.values.shape
        linear = not self._decodes and scheme.server is None and len(gradients.exact) == self._size
        self._is_grouped = scheme.grouping is not None or scheme.rule is not None
        self.truth = gradients.exact if linear and not self._is_grouped else None
        self._groups: list[Rows] = []
        self._slots: list[GroupSlot] = []
        self.transfers: list[Transfer] = []
        self._exchange = self._extra_exchanges = 0
        self._spare: Tensor | None = None
        self._is_second = False

    def encode(self, role: str, values: Tensor, exchange: Callable[[Tensor], Transfer]) -> Tensor:
        """The nodes' vectors as a codec sends them. It may make extra trips with `exchange`."""
        codec, size, root = self.codecs[role], values.shape[1], self._root
        layout = root.layout if size == root.size else (("values", (size,)),)
        extra = partial(self._extra_exchange, exchange)
        context = root.open(Key(role), codec, size=size, layout=layout, _exchange=extra)
        if codec.needs_equal_copies and root.population and "radio" in self._scheme.downlink.uses:
            root.air.broadcast(_bits(context.state))  # A cohort has missed what the state follows.
        sent = self._call(codec.encode, values, context, None if _decodes(codec) else size)
        context._exchange = None
        return sent

    def decode(self, role: str, values: Tensor) -> Tensor:
        """Rows of the sum, as they were before this codec."""
        codec, context = self.codecs[role], self._root.opened[Key(role)]
        if not _decodes(codec):
            return values
        context.restart_randomness()
        return self._call(codec.decode, values, context, context.size)

    def update(self, estimate: Tensor) -> Tensor:
        """What the server makes of its estimate."""
        assert self._scheme.server is not None
        context = self._root.open(Key("server"), self._scheme.server)
        if context.total_weight != 1:
            estimate = estimate * context.total_weight
        return self._call(self._scheme.server.update, estimate, context, self._size)

    def slots(self) -> Sequence[Slot]:
        """The uplink's slots in this exchange. The groups are the same throughout a round."""
        if not self._is_grouped:
            return [Slot(self._root)]
        self._groups = self._groups or self.assign()
        self._slots = [GroupSlot(self._root, rows, self._exchange) for rows in self._groups]
        return self._slots

    def assign(self) -> list[Rows]:
        """The places of each group's nodes. The server pays for telling them."""
        if (grouping := self._scheme.grouping) is None:
            return list(np.arange(len(self._root.ids))[:, None])
        context = self._root.open(Key("grouping"), grouping)
        with context.seeded_globals():
            groups = assigned(grouping.assign(context), context)
        if "radio" in self._scheme.uplink.uses:
            context.air.announce_slots(len(groups))
        return groups

    def combine(self, sums: Sequence[Heard]) -> Tensor:
        """The server's estimate, from the slots in which someone sent."""
        if not self._is_grouped:
            return sums[0].values
        join_logs(self._slots, self._root)
        sent = [heard for heard in sums if heard.weight]
        if not sent:
            return torch.zeros_like(sums[0].values)
        stacked, weights = torch.stack([h.values for h in sent]), np.array([h.weight for h in sent])
        if self._scheme.rule is None:
            return stacked.new_tensor(weights / weights.sum()) @ stacked
        key = Key("rule", exchange=self._exchange)
        rule, size = self._root.memory.member(key, self._scheme.rule), stacked.shape[1]
        context = self._root.open(key, rule, weights=weights / weights.sum())
        if size != context.size:
            context.size, context.layout = size, (("values", (size,)),)
        return self._call(rule.combine, stacked, context, size, rows=())

    def uplink(self, values: Tensor, slot: Slot) -> Heard:
        """The server's estimate of the weighted mean of a slot's nodes."""
        link, context = self._open_link("uplink", slot.context)
        sent = slot.take(values)
        arrived = self._carry(link, context, lambda: link.carry(sent, context, [()]))
        if context.has_air and (fault := context.air.ledger.uplink_fault()):
            raise context.fault(fault)
        if link.in_place and not self._exchange:
            self._spare = values
        return slot.close(arrived.values, "radio" in link.uses)

    def downlink(self, vector: Tensor) -> Transfer:
        """Each node's copy of the server's vector, or one for all."""
        if self._root.population and self._is_second:  # It too goes to the next cohort.
            return Transfer(vector)
        if self._root.population and not self._exchange:  # The next cohort gets the model.
            self.transfers.append(Transfer(vector, ExpectedError.common(len(self._root.ids))))
            return self.transfers[-1]
        return self._broadcast(vector, *self._open_link("downlink"))

    def hand_out(self, change: Tensor, exchange: int = 0) -> Transfer:
        """Each node's copy of the server's model or of its second vector, or one for all."""
        self._exchange = exchange
        link, context = self._open_link("downlink")
        context.coded = False
        return self._broadcast(change, link, context)

    def _broadcast(self, vector: Tensor, link: Any, context: Context) -> Transfer:
        context.spare = self._spare if link.in_place else None
        rows: list[tuple[int, ...]] = [(self._nodes,), ()]
        heard = self._carry(link, context, lambda: link.carry(vector, context, rows))
        if "radio" in link.uses and (fault := context.air.ledger.downlink_fault()):
            raise context.fault(fault)
        return heard

    def relay(self, values: Tensor) -> Transfer:
        """Each node's estimate, under a downlink that takes the antennas' signals."""
        uplink, sender = self._open_link("uplink")
        with sender.seeded_globals():
            signals = answer(uplink.send, values, sender)
        link, context = self._open_link("downlink")
        forward = partial(checked, link.send, signals, context, [(self._nodes,)], values.shape[1])
        heard = self._carry(link, context, forward, copy=not uplink.in_place)
        if fault := sender.air.ledger.uplink_fault():
            raise sender.fault(fault)
        return heard

    def at_each_node(self, decode: Callable[[Tensor], Tensor], heard: Transfer) -> Transfer:
        """Decode each node's own copy, and the server's too if it keeps a model."""
        if not self._decodes:
            return heard
        if heard.values.ndim == 1:  # All hear the same, and the server knows what.
            common = decode(heard.values[None])[0]
            return Transfer(common, server_estimate=common)
        if heard.server_estimate is None or not self._root.memory.needs_server_estimate:
            return Transfer(decode(heard.values))
        # As one more row, since a second call could step the codec's state twice.
        decoded = decode(torch.cat([heard.values, heard.server_estimate[None]]))
        return Transfer(decoded[:-1], server_estimate=decoded[-1])

    def estimates(self, heard: Tensor) -> Tensor:
        """A row for each node, also where all heard the same."""
        if heard.ndim == 2:
            return heard
        self._root.spare = self._spare
        return self._root.empty_estimates(heard).copy_(heard)

    def second_trip(self, exchange: Callable[[Tensor], Transfer], values: Tensor) -> Tensor:
        """Each node's copy of the mean of vectors that no codec or server sees."""
        self._is_second = True
        heard = self._extra_exchange(exchange, values, self._root)
        self._is_second = False
        return heard

    def _extra_exchange(
        self, exchange: Callable[[Tensor], Transfer], values: Tensor, codec: Context
    ) -> Tensor:
        if not (isinstance(values, Tensor) and values.ndim == 2 and len(values) == self._nodes):
            raise codec.fault(f"must give context.exchange a tensor [{self._nodes}, m]")
        for link in (self._scheme.uplink, self._scheme.downlink):
            if link.accumulates:
                raise codec.fault(
                    f"makes an extra exchange, which {type(link).__name__} cannot carry: that "
                    "link adds up what it is given from round to round"
                )
        sent = values.to(self._like, copy=True).contiguous()
        check_finite(sent, codec)
        self._exchange = self._extra_exchanges = self._extra_exchanges + 1
        heard = exchange(sent).values
        self._exchange = 0
        return heard.expand(self._nodes, -1).contiguous()

    def _open_link(self, role: str, slot: Context | None = None) -> tuple[Any, Context]:
        scheme, root, key = self._scheme, slot or self._root, Key(role, exchange=self._exchange)
        link = root.memory.member(key, getattr(scheme, role))
        truth = None if self._exchange else self.truth
        is_encoded = role == "uplink" and bool(self.codecs) and not self._exchange
        is_coded = bool(self.codecs) or (role == "downlink" and scheme.server is not None)
        context = root.open(
            key,
            link,
            relayed=scheme.downlink.relays,
            coded=is_coded and not self._is_second,
            bound=scheme.codecs[-1].bound if is_encoded else None,
            unit_power=is_encoded and scheme.codecs[-1].unit_power,
            _oracle=Oracle(root._oracle.bands, truth),
        )
        if root.has_air:
            context.attach(root.air.for_link(truth))
        return link, context

    def _carry(
        self, link: Carrier, context: Context, carry: Callable[[], Transfer], copy: bool = False
    ) -> Transfer:
        before = context.air.ledger.entries if "radio" in link.uses else None
        with context.seeded_globals():
            transfer = carry()
        values = transfer.values.to(self._like, copy=copy or not link.in_place).contiguous()
        check_finite(values, context)
        if before is not None:
            _refuse_silence(values, context.air.ledger.entries > before, context)
        transfer = replace(transfer, values=values)
        if not self._exchange:
            self.transfers.append(transfer)
        return transfer

    def _call(
        self,
        method: Any,
        given: Tensor,
        context: Context,
        size: int | None,
        rows: tuple[int, ...] | None = None,
    ) -> Tensor:
        shapes = [given.shape[:-1] if rows is None else rows]
        with context.seeded_globals():
            values = checked(method, given, context, shapes, size).values
        values = values.to(self._like, copy=True).contiguous()
        check_finite(values, context)
        return values


def _decodes(codec: Codec) -> bool:
    return type(codec).decode is not Codec.decode


def _bits(state: dict[str, Any]) -> int:
    """Its arrays and real numbers in single precision. Whole numbers count as known."""
    sizes = (math.prod(x.shape) if is_array(x) else isinstance(x, float) for x in leaves(state))
    return 32 * sum(sizes)


def _refuse_silence(values: Tensor, has_sent: bool, context: Context) -> None:
    """A link may skip rounds, but cannot deliver anything before it has ever sent."""
    states, name = context.memory.states, f"silent_{context.key}"
    if has_sent:
        states.pop(name, None)
    elif context.round == 1 or name in states:
        states[name] = {}
        if any(context.shard.share(bool(values.any()))):
            raise context.fault(
                "delivers a vector but has sent nothing through context.air, so it meets no "
                "channel, power limit or airtime. If that is meant, give it `uses = ()`"
            )
