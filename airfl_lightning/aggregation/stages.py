"""The kinds of stage.

    gradients -> Codec.encode -> MultipleAccess -> Codec.decode -> Server -> Broadcast -> estimates

A `Grouping` has the uplink run once for each group, and a `Rule` combines the groups' sums.
A stage may overwrite the tensor that it is given.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.aggregation.answers import checked
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Radio, Solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer


class Chain(Protocol):
    """A scheme, as its stages and its round see it."""

    codecs: tuple["Codec", ...]
    grouping: "Grouping | None"
    uplink: "MultipleAccess"
    rule: "Rule | None"
    server: "Server | None"
    downlink: "Broadcast"
    radio: Radio
    solver: Solver | str
    pack: bool

    def stages(self) -> dict[str, "Stage"]:
        """Its stages in order, by role."""


class Stage:
    """What a scheme and the command line need to know of any stage."""

    #: The scheme's settings that it depends on: radio, channel, solver, pack or trusted.
    uses: ClassVar[tuple[str, ...]] = ()
    #: Options that it makes pointless, which the command line then refuses.
    unused_options: ClassVar[tuple[str, ...]] = ()
    #: Arguments that a run fills in, each from the option that it names.
    filled_from: ClassVar[dict[str, str]] = {}

    def check(self, scheme: Chain) -> None:
        """Raise `InputError` if it would give wrong numbers among these stages and settings."""

    def check_resynchronisation(self) -> None:
        """Raise `InputError` if the server must not hand its model to the nodes."""


class Codec(Stage, ABC):
    """What the nodes send, and how their sum is read.

    `context.size` is the length of what `encode` is given: d, or the m of the codec before it.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class EveryOther(Codec):
        ...     def encode(self, values, context):
        ...         return values[:, ::2]
        ...     def decode(self, values, context):
        ...         return values.repeat_interleave(2, dim=1)[:, : context.size]
        >>> scheme = Scheme(EveryOther(), uplink="ideal", downlink="ideal")
        >>> scheme(torch.tensor([[1.0, 2, 3], [3, 4, 5]]), round=1).estimates[0].tolist()
        [2.0, 2.0, 4.0]
    """

    #: Whether the downlink carries the encoded sum, which each node then decodes for itself.
    decoded_by_nodes: ClassVar[bool] = False
    #: Whether its `state` follows what the nodes hear, which must then be the same for all.
    needs_equal_copies: ClassVar[bool] = False
    #: A magnitude that no encoded entry passes, if there is one. The uplink need then not ask.
    bound: float | None = None
    #: Whether no encoded row has a mean square above 1. The analog uplink then needs no reports.
    unit_power: ClassVar[bool] = False

    @abstractmethod
    def encode(self, values: Tensor, context: Context) -> Tensor:
        """`[this rank's nodes, d]` to `[those nodes, m]`."""

    def decode(self, values: Tensor, context: Context) -> Tensor:
        """`[rows, m]` to `[rows, d]`: the server's one row, or one for each node that decodes."""
        return values


class Carrier(Stage, ABC):
    """What uplinks and downlinks share."""

    #: Whether `send` runs on each subcarrier's entries. If not, it reads `link.bands` itself.
    per_band: ClassVar[bool] = True
    #: Whether it adds up what it carries from round to round, and so can carry only gradients.
    accumulates: ClassVar[bool] = False
    #: Whether `send` keeps neither the nodes' vectors nor its result, which saves the round a copy
    #: of `[K, d]`. A subclass with a `send` of its own must say so again.
    in_place: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "send" in vars(cls):
            cls.in_place = vars(cls).get("in_place", False)

    @abstractmethod
    def send(self, values: Any, context: Context, /) -> Any:
        """Carry one subcarrier's entries, or the whole vector."""

    def cannot_carry_second_vector(self) -> str | None:
        """Why a vector such as SCAFFOLD's control must not take this link, if it must not."""
        return "it adds up what it is given from round to round" if self.accumulates else None

    def carry(self, values: Tensor, context: Context, rows: list[tuple[int, ...]]) -> Transfer:
        """Carry the whole vector, with a `send` for each subcarrier.

        `rows` lists the shapes that the result may have before its last axis.
        """
        if not (self.per_band and context.has_air and len(context.link.bands) > 1):
            return checked(self.send, values, context, rows, values.shape[-1])
        spread = context.air.spread(values)
        links = context.on_bands(context.key.role, self, len(spread.sizes))
        parts = []
        for (link, band), air, part in zip(
            links, context.air.bands(spread), spread.split(values), strict=True
        ):
            band.attach(air, size=part.shape[-1])
            parts.append(checked(link.send, part, band, rows, band.size))
        return spread.join(parts)


class MultipleAccess(Carrier):
    """An uplink: K vectors to the server's one.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class FullPrecision(MultipleAccess):
        ...     def send(self, values, context):
        ...         context.air.upload(32 * values.shape[1])
        ...         weights = (context.weights * context.link.available)[context.shard.rows]
        ...         return context.shard.sum(values.new_tensor(weights) @ values)
        >>> scheme = Scheme(uplink=FullPrecision(), downlink="ideal")
        >>> scheme(torch.tensor([[1.0, 2], [3, 4]]), round=1).server_estimate.tolist()
        [2.0, 3.0]
    """

    uses: ClassVar[tuple[str, ...]] = ("radio", "channel")
    #: Whether `send` gives a relay the antennas' signals when `context.relayed`.
    can_be_relayed: ClassVar[bool] = False
    #: Whether it keeps a privacy account.
    is_private: ClassVar[bool] = False

    def cannot_carry_second_vector(self) -> str | None:
        if self.is_private:
            return "its privacy account covers the gradient alone"
        return super().cannot_carry_second_vector()

    @abstractmethod
    def send(self, values: Tensor, context: Context) -> Any:
        """`[this rank's nodes, m]` to the server's estimate `[m]` of their weighted mean."""


class Grouping(Stage, ABC):
    """Who shares a slot of the uplink. Each slot is a round of its own to the uplink and design.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class OddAndEven(Grouping):
        ...     def assign(self, context):
        ...         return context.ids % 2
        >>> scheme = Scheme(grouping=OddAndEven(), downlink="ideal")
        >>> scheme(torch.eye(6), round=1).metrics["uplink_channel_uses"]
        12.0
    """

    def check_size(self, num_nodes: int) -> None:
        """Raise `InputError` if it cannot group rounds of so many nodes."""

    @abstractmethod
    def assign(self, context: Context) -> ArrayLike:
        """A whole number for each of all K nodes. Those with the same one share a slot."""


class Rule(Stage, ABC):
    """How the server combines the groups' sums. Without a `Grouping`, each node is a group.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class Shortest(Rule):
        ...     def combine(self, sums, context):
        ...         return sums[sums.norm(dim=1).argmin()]
        >>> scheme = Scheme(uplink="ideal", rule=Shortest(), downlink="ideal")
        >>> scheme(torch.tensor([[9.0, 9], [1, 2]]), round=1).server_estimate.tolist()
        [1.0, 2.0]
    """

    @abstractmethod
    def combine(self, sums: Tensor, context: Context) -> Tensor:
        """The weighted means `[G, m]` of the groups that sent, to `[m]`.

        Here `context.weights` has the G groups' shares.
        """


class Server(Stage, ABC):
    """Anything that the server computes.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class Clip(Server):
        ...     def update(self, estimate, context):
        ...         return estimate.clamp(-1, 1)
        >>> scheme = Scheme(uplink="ideal", server=Clip(), downlink="ideal")
        >>> scheme(torch.tensor([[0.0, 2], [1, 4]]), round=1).estimates[0].tolist()
        [0.5, 1.0]
    """

    @abstractmethod
    def update(self, estimate: Tensor, context: Context) -> Tensor:
        """Its estimate `[d]` to the vector `[d]` that the nodes should descend along."""


class Broadcast(Carrier):
    """A downlink: the server's vector to K estimates.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import Scheme
        >>> class HalfPrecision(Broadcast):
        ...     def send(self, vector, context):
        ...         context.air.broadcast(16 * len(vector))
        ...         return vector.half()
        >>> scheme = Scheme(uplink="ideal", downlink=HalfPrecision())
        >>> scheme(torch.tensor([[0.1], [0.1]]), round=1).estimates[0].tolist()
        [0.0999755859375]
    """

    uses: ClassVar[tuple[str, ...]] = ("radio", "channel", "solver")
    #: Whether it takes the antennas' signals in place of the server's vector.
    relays: ClassVar[bool] = False
    #: Whether the nodes' errors pile up, so that resynchronising them makes sense.
    drifts: ClassVar[bool] = True

    @abstractmethod
    def send(self, vector: Any, context: Context) -> Tensor | Transfer:
        """`[d]` to `[this rank's nodes, d]`, or to `[d]` if all nodes get the same."""

    def check_resynchronisation(self) -> None:
        """Refuse to resynchronise replicas that do not drift."""
        if not self.drifts:
            raise InputError(
                "`resync_every` needs a downlink under which replicas drift, as in `aggregator` "
                f"AirComp: {type(self).__name__} leaves nothing to make up for."
            )

    def for_cohorts(self) -> "Broadcast":
        """The link that hands a sampled cohort the server's model, as its change since round 0."""
        if self.accumulates or self.relays:
            raise InputError(
                f"`downlink` {type(self).__name__} needs nodes that take part in every round, so "
                "it cannot serve a `sampler`. Choose `downlink` analog, digital or ideal."
            )
        return self

    def resynchronise(self, bits: int, context: Context) -> None:
        """Charge for handing all nodes the server's model, free of error."""
        context.air.broadcast(bits)
