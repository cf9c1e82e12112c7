"""The four kinds of stage.

    gradients -> Codec.encode -> MultipleAccess -> Codec.decode -> Server -> Broadcast -> estimates

A stage may overwrite the tensor that it is given.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import Solver
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.rates import Cost, broadcast_cost
from airfl_lightning.wireless.transceivers import ExpectedError

if TYPE_CHECKING:
    from airfl_lightning.aggregation.scheme import Scheme


@dataclass(eq=False, kw_only=True)
class LinkContext(Context):
    """The context of an uplink or downlink.

    Attributes:
        open_air: Gives the round's medium; use `air`.
        has_air: Whether any of the scheme's stages uses the radio.
        truth: The true global gradient, for measuring errors only. None where the link's vector
            is not meant to equal it.
        relayed: Whether the downlink takes the antennas' signals.
        coded: Whether a codec or server made the link's vector, so that its zeros and repeated
            magnitudes are by design and a digital link may count on them.
        design_context: Gives the context of the link's design.
        empty_estimates: Gives memory `[this rank's nodes, d]` for a downlink to fill.
    """

    open_air: Callable[[], Air]
    has_air: bool
    truth: Tensor | None
    relayed: bool
    coded: bool
    design_context: Callable[[], Context]
    empty_estimates: Callable[[], Tensor]

    @property
    def air(self) -> Air:
        """The medium, which carries signals, checks their power and charges their airtime."""
        return self.open_air()


@dataclass(frozen=True)
class Transfer:
    """What a link returns in place of a bare tensor, if it knows its expected error.

    Attributes:
        values: What arrived.
        error: What this link adds to each of the K nodes' expected error against `context.truth`.
        measured: Each row's measured error against it, if that has an imaginary part too.
        server_estimate: For a relay, the server's own estimate, if it has one.
    """

    values: Tensor
    error: ExpectedError | None = None
    measured: Tensor | None = None
    server_estimate: Tensor | None = None


class Stage:
    """What a scheme and the command line need to know of any stage."""

    #: The scheme's settings that it depends on: radio, channel, solver or pack.
    uses: ClassVar[tuple[str, ...]] = ()
    #: Options that it makes pointless, which the command line then refuses.
    unused_options: ClassVar[tuple[str, ...]] = ()
    #: Arguments that a run fills in, each from the option that it names.
    filled_from: ClassVar[dict[str, str]] = {}

    def check(self, scheme: "Scheme") -> None:
        """Raise `InputError` if it would give wrong numbers among these stages and settings."""

    def check_resynchronisation(self) -> None:
        """Raise `InputError` if the server must not hand its model to the nodes."""


class Codec(Stage, ABC):
    """What the nodes send, and how their sum is read.

    `context.size` is the length of what `encode` is given: d, or the m of the codec before it.
    """

    @abstractmethod
    def encode(self, values: Tensor, context: Context) -> Tensor:
        """`[this rank's nodes, d]` to `[those nodes, m]`."""

    def decode(self, values: Tensor, context: Context) -> Tensor:
        """`[rows, m]` to `[rows, d]`: the server's one row, or under `relay` one for each node."""
        return values


class MultipleAccess(Stage, ABC):
    """An uplink: K vectors to the server's one."""

    uses: ClassVar[tuple[str, ...]] = ("radio", "channel")
    #: Whether `send` gives a relay the antennas' signals when `context.relayed`.
    can_be_relayed: ClassVar[bool] = False
    #: Whether it keeps a privacy account.
    is_private: ClassVar[bool] = False
    #: Whether it runs on each subcarrier's entries. If not, it reads `link.bands` itself.
    per_band: ClassVar[bool] = True

    @abstractmethod
    def send(self, values: Tensor, context: LinkContext) -> Any:
        """`[this rank's nodes, m]` to the server's estimate `[m]` of their weighted mean."""


class Server(Stage, ABC):
    """Anything that the server computes."""

    @abstractmethod
    def update(self, estimate: Tensor, context: Context) -> Tensor:
        """Its estimate `[d]` to the vector `[d]` that the nodes should descend along."""


class Broadcast(Stage, ABC):
    """A downlink: the server's vector to K estimates."""

    uses: ClassVar[tuple[str, ...]] = ("radio", "channel", "solver")
    #: Whether it takes the antennas' signals in place of the server's vector.
    relays: ClassVar[bool] = False
    #: Whether the nodes' errors pile up, so that resynchronising them makes sense.
    drifts: ClassVar[bool] = True
    #: Whether it adds up what it carries from round to round.
    accumulates: ClassVar[bool] = False
    #: Whether it runs on each subcarrier's entries. If not, it reads `link.bands` itself.
    per_band: ClassVar[bool] = True

    @abstractmethod
    def send(self, vector: Any, context: LinkContext) -> Tensor | Transfer:
        """`[d]` to `[this rank's nodes, d]`, or to `[d]` if all nodes get the same."""

    def check_resynchronisation(self) -> None:
        """Refuse to resynchronise replicas that do not drift."""
        if not self.drifts:
            raise InputError(
                "`resync_every` needs a downlink under which replicas drift, as in `aggregator` "
                f"AirComp: {type(self).__name__} leaves nothing to make up for."
            )

    def resynchronise(self, bits: int, link: Link, solver: Solver | str) -> Cost:
        """What it costs to hand all nodes the server's model, free of error."""
        return broadcast_cost(link, bits, solver)
