"""One round's channels, and the interface of the models that draw them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, complex_normal, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.radio import Sounding

Drawn = TypeVar("Drawn")


@dataclass(frozen=True, init=False, eq=False)
class Channels:
    """The links between K single-antenna nodes and an N-antenna server in one round.

    The server receives `sum_k h_k b_k s_k`, and node k receives `q_k^H x`. So `downlink` holds the
    *conjugates* of the coefficients that multiply `x`, and a reciprocal link has `q_k = conj(h_k)`.
    The arrays are read-only copies. Entries are finite, and no node's row is all zero.

    Attributes:
        uplink: Rows `h_k`, complex128 `[K, N]`.
        downlink: Rows `q_k`, complex128 `[K, N]`.
        uplink_path_gain: Each node's mean of `|entry|^2` over the fading, `[K]`. One draw cannot
            tell fading from path loss, so by default every node gets this round's mean over all
            nodes and antennas. Give it if the nodes' path losses differ.
        downlink_path_gain: The same for the downlink.
        reciprocal: Whether both directions are one link, so that `downlink == conj(uplink)`.
        positions: The nodes' positions in metres, `[K, 3]`, if known.
        server_position: The server's position in metres, `[3]`, if known.
    """

    uplink: NDArray[np.complex128]
    downlink: NDArray[np.complex128]
    uplink_path_gain: NDArray[np.float64]
    downlink_path_gain: NDArray[np.float64]
    reciprocal: bool
    positions: NDArray[np.float64] | None
    server_position: NDArray[np.float64] | None
    #: A jammer's channel times its amplitude, `[N]`. An attack sets it, through `unchecked`.
    jamming: ClassVar[Complex | None] = None

    def __init__(
        self,
        uplink: ArrayLike,
        downlink: ArrayLike,
        uplink_path_gain: ArrayLike | None = None,
        downlink_path_gain: ArrayLike | None = None,
        reciprocal: bool = False,
        positions: ArrayLike | None = None,
        server_position: ArrayLike | None = None,
    ) -> None:
        up, down = _link("uplink", uplink), _link("downlink", downlink)
        if up.shape != down.shape:
            raise InputError(f"`channel`: the uplink is {up.shape}, but the downlink {down.shape}.")
        if reciprocal and not np.array_equal(down, up.conj()):
            raise InputError("`channel`: a reciprocal downlink must be the uplink's conjugate.")
        if positions is not None:
            positions = _real("positions", positions, (len(up), 3))
        if server_position is not None:
            server_position = _real("server_position", server_position, (3,))
        keep = partial(object.__setattr__, self)
        keep("uplink", up)
        keep("downlink", down)
        keep("uplink_path_gain", _path_gain("uplink_path_gain", uplink_path_gain, up))
        keep("downlink_path_gain", _path_gain("downlink_path_gain", downlink_path_gain, down))
        keep("reciprocal", bool(reciprocal))
        keep("positions", positions)
        keep("server_position", server_position)

    @classmethod
    def per_subcarrier(
        cls, uplink: ArrayLike, downlink: ArrayLike, *others: Any, **named: Any
    ) -> list["Channels"]:
        """One for each subcarrier, from links `[M, K, N]`. The other arguments hold for all M.

        By default, the path gain is the mean over the subcarriers too.
        """
        up = _frozen_copy("uplink", uplink, np.complex128)
        down = _frozen_copy("downlink", downlink, np.complex128)
        if up.ndim != 3 or up.shape != down.shape or not up.size:
            raise InputError(
                "`channel`: both links must be [subcarriers, nodes, antennas], "
                f"not {up.shape} and {down.shape}."
            )
        # Side by side they are checked at once, as if they were more antennas.
        wide = [link.transpose(1, 0, 2).reshape(up.shape[1], -1) for link in (up, down)]
        whole = cls(wide[0], wide[1], *others, **named)
        for name, link in (("uplink", up), ("downlink", down)):
            if np.count_nonzero(link) < link.size and not (heard := link.any(axis=2)).all():
                subcarrier, node = np.argwhere(~heard)[0]
                raise InputError(
                    f"`channel`: the {name} of node {node} is all zero on subcarrier {subcarrier}."
                )
        return [whole.unchecked(uplink=h, downlink=q) for h, q in zip(up, down, strict=True)]

    def rows(self, ids: NDArray[np.int64]) -> "Channels":
        """The channels of these nodes."""
        names = ("uplink", "downlink", "uplink_path_gain", "downlink_path_gain", "positions")
        taken = {n: getattr(self, n)[ids] for n in names if getattr(self, n) is not None}
        for array in taken.values():
            array.setflags(write=False)
        return self.unchecked(**taken)

    def unchecked(self, **changes: Any) -> "Channels":
        """A quick `dataclasses.replace`, for read-only values that are known to be sound."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


class Estimated(NamedTuple):
    """One subcarrier's true channels, and the estimates `[K, N]` of both directions."""

    channels: Channels
    uplink: Complex
    downlink: Complex


class ChannelModel(ABC):
    """A source of channels. A subclass needs only `draw`."""

    #: Attributes that never change a draw, and so stay out of checkpoints.
    caches: ClassVar[tuple[str, ...]] = ("_latest",)
    #: Whether the channels depend on their own estimates, as behind a surface.
    is_steered: ClassVar[bool] = False
    _latest: tuple[Any, Any] = (None, None)

    @abstractmethod
    def draw(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Channels:
        """The channels of one round, counted from 1.

        The result depends on the arguments alone, never on earlier calls: resuming and paired
        comparisons rest on that. Take random numbers from `airfl_lightning.core.randomness`.
        """

    def draw_subcarriers(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
    ) -> Sequence[Channels]:
        """Takes the place of `draw` when there are several subcarriers.

        It gives the channels of each, or of only one if the band is flat, as it is by default.

        Return `Channels.per_subcarrier(uplink, downlink)` for links `[M, K, N]`. `band.response`
        turns delays into phases.
        """
        return [self.draw(num_nodes, num_antennas, seed, round)]

    def sound(self, sounding: Sounding) -> Sequence[Estimated]:
        """The channels with their estimates, for each subcarrier or for a flat band.

        Override it only if the channels depend on what is known of them, as a surface's do.
        """
        if sounding.ids is not None:
            return _estimated(self._draw_cohort(sounding, sounding.ids), sounding)
        asked = sounding.num_nodes, sounding.num_antennas, sounding.seed, sounding.round
        return _estimated(checked_subcarriers(self, *asked, sounding.band), sounding)

    def all_path_gains(self, sounding: Sounding) -> Real:
        """For a cohort's sounding, the uplink's and downlink's path gains of all nodes."""
        return mean_path_gains(self._once_a_round(sounding, partial(checked_subcarriers, self)))

    def _draw_cohort(self, sounding: Sounding, ids: NDArray[np.int64]) -> Sequence[Channels]:
        everyone = self._once_a_round(sounding, partial(checked_subcarriers, self))
        return [channels.rows(ids) for channels in everyone]

    def _once_a_round(self, sounding: Sounding, draw: Callable[..., Drawn]) -> Drawn:
        """A sampler, the downlink and the uplink each select from one draw for all nodes."""
        asked = sounding.num_nodes, sounding.num_antennas, sounding.seed, sounding.round
        if self._latest[0] != (asked, sounding.band):
            with seeded_globals(sounding.seed, sounding.round):
                self._latest = (asked, sounding.band), draw(*asked, sounding.band)
        drawn: Drawn = self._latest[1]
        return drawn

    def check(self, num_nodes: int, num_antennas: int, seed: int, rounds: int) -> None:
        """Raise `InputError` now if a run of this size would fail later."""
        checked_draw(self, num_nodes, num_antennas, seed, 1)

    @property
    def is_rayleigh(self) -> bool:
        """Whether entries are CN(0, path gain) and fresh in each round, as closed forms assume.

        A subclass of a built-in model keeps its parent's answer, unless it overrides `draw`,
        `draw_subcarriers`, `sound` or `taps`.
        """
        return False

    def fingerprint(self) -> str:
        """A checksum of what the draws depend on besides the options, such as a file's arrays."""
        return ""


def mean_path_gains(subcarriers: Sequence[Channels]) -> Real:
    """The uplink's and the downlink's, `[2, K]`, as means over the subcarriers."""
    gains: Real = np.mean([(c.uplink_path_gain, c.downlink_path_gain) for c in subcarriers], axis=0)
    return gains


def checked_draw(
    model: ChannelModel, num_nodes: int, num_antennas: int, seed: int, round: int
) -> Channels:
    """Draw from a model that may be a user's own, and refuse a wrong type or size."""
    return checked_subcarriers(model, num_nodes, num_antennas, seed, round, Band())[0]


def checked_subcarriers(
    model: ChannelModel, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
) -> Sequence[Channels]:
    """`checked_draw` for each subcarrier, or for one if the band is flat."""
    size, count = (num_nodes, num_antennas), band.num_subcarriers
    limits.check_channels(*size, count)
    with seeded_globals(seed, round):
        if count == 1:
            subcarriers: Sequence[Channels] = [model.draw(*size, seed, round)]
        else:
            subcarriers = model.draw_subcarriers(*size, seed, round, band)
    source = f"`channel` {type(model).__name__}"
    if not isinstance(subcarriers, Sequence) or len(subcarriers) not in (1, count):
        raise InputError(
            f"{source}: draw_subcarriers must return a list of Channels, with one for each of "
            f"the {count} subcarriers or one for all."
        )
    for channels in subcarriers:
        if not isinstance(channels, Channels):
            raise InputError(f"{source}: draw must return Channels, not {type(channels).__name__}.")
        if channels.uplink.shape != size:
            raise InputError(
                f"{source} drew channels of shape {channels.uplink.shape}, but `num_nodes` and "
                f"`num_antennas` ask for {size}."
            )
    return subcarriers


def _estimated(subcarriers: Sequence[Channels], sounding: Sounding) -> list[Estimated]:
    """Add independent CN(0, csi_error * path gain) to each entry on each subcarrier.

    The true channels are the same whatever the error. Reciprocal links share one estimate.
    """
    if sounding.csi_error == 0:
        return [Estimated(true, true.uplink, true.downlink) for true in subcarriers]
    stream = Stream.SUBCARRIER_ESTIMATE if len(subcarriers) > 1 else Stream.CHANNEL_ESTIMATE
    rng = generator(sounding.seed, stream, sounding.round)
    errors = complex_normal(rng, len(subcarriers), 2, *subcarriers[0].uplink.shape)
    estimated = []
    for true, (up, down) in zip(subcarriers, errors, strict=True):
        if true.reciprocal:
            down = up.conj()
        up = np.sqrt(sounding.csi_error * true.uplink_path_gain)[:, None] * up
        down = np.sqrt(sounding.csi_error * true.downlink_path_gain)[:, None] * down
        estimated.append(Estimated(true, true.uplink + up, true.downlink + down))
    return estimated


def check_path_gain(causes: str, gain: NDArray[np.float64]) -> None:
    """Refuse path gains `[..., K]` that cannot be simulated. `causes` names what set them."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gain_db = 10 * np.log10(gain)
    worst = np.unravel_index(np.abs(gain_db).argmax(), gain.shape)
    if not abs(gain_db[worst]) <= limits.LEVEL_DB + 1e-9:
        level = "zero" if gain[worst] == 0 else f"{gain_db[worst]:.0f} dB"
        raise InputError(
            f"{causes} leave node {worst[-1]} a path gain of {level}. Real links have about -40 "
            f"to -160 dB, and only -{limits.LEVEL_DB} to {limits.LEVEL_DB} dB can be simulated."
        )


def _frozen_copy(name: str, value: ArrayLike, dtype: type) -> NDArray[Any]:
    try:
        array: NDArray[Any] = np.asarray(value).astype(dtype, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"`channel`: {name} must be a {np.dtype(dtype)} array: {error}") from error
    array.setflags(write=False)
    return array


def _link(name: str, value: ArrayLike) -> NDArray[np.complex128]:
    link = _frozen_copy(name, value, np.complex128)
    if link.ndim != 2 or not link.size:
        raise InputError(f"`channel`: the {name} must be [nodes, antennas], not {link.shape}.")
    # Counting is several times quicker than `all` on arrays this small.
    if np.count_nonzero(finite := np.isfinite(link)) < link.size:
        node = finite.all(axis=1).argmin()
        raise InputError(f"`channel`: the {name} of node {node} is NaN or infinite.")
    if np.count_nonzero(link) < link.size and not (heard := link.any(axis=1)).all():
        raise InputError(f"`channel`: the {name} of node {heard.argmin()} is all zero.")
    return link


def _real(name: str, value: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = _frozen_copy(name, value, np.float64)
    if array.shape != shape:
        raise InputError(f"`channel`: {name} must have shape {shape}, not {array.shape}.")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(f"`channel`: {name} is NaN or infinite.")
    return array


def _path_gain(
    name: str, value: ArrayLike | None, link: NDArray[np.complex128]
) -> NDArray[np.float64]:
    if value is None:
        value = np.full(len(link), np.mean(np.abs(link) ** 2))
    gain = _real(name, value, (len(link),))
    if gain[node := gain.argmin()] <= 0:
        raise InputError(f"`channel`: {name} must be positive, but node {node} has {gain[node]:g}.")
    return gain
