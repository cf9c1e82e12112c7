"""Simulated Byzantine nodes and a simulated jammer. They act on any scheme, from outside it."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.aggregation.uplinks.digital import DigitalUplink
from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.core.randomness import Stream, generator, integer_seed
from airfl_lightning.wireless import ChannelModel, Radio, Rician
from airfl_lightning.wireless.channels import Channels
from airfl_lightning.wireless.channels.base import checked_subcarriers
from airfl_lightning.wireless.channels.geometry import AXES, metres
from airfl_lightning.wireless.context import Context

Knows = Literal["own", "attackers", "honest"]
_LARGEST = 1e12  # Single precision holds the signals of a scheme that is given this much.


class Attack:
    """What the attackers give their scheme in place of their gradients. Override `forge`.

    They then follow the scheme: its codecs, its reports and its power control.

    A subclass's constructor takes `**options`, and passes them to `super().__init__`. A second
    vector, such as SCAFFOLD's control, is not forged.

    Args:
        count: So many attackers, drawn by the seed. A larger count keeps those of a smaller one.
        ids: Or these nodes, counted from 0.
        boost_db: Attackers send so much more strongly than they are told, whatever their limit.

    Example:
        >>> import torch
        >>> from airfl_lightning.aggregation import ErrorFree
        >>> class Idle(Attack):
        ...     def forge(self, values, context):
        ...         return 0 * values
        >>> scheme = ErrorFree()
        >>> scheme.attack = Idle(ids=[0])
        >>> result = scheme(torch.tensor([[5.0], [2.0]]), round=1)
        >>> result.server_estimate.tolist(), result.metrics["gradient_mse"]
        ([1.0], 1.0)
    """

    #: Whose gradients `forge` may read through `context.known_gradients`.
    knows: Knows = "own"
    count: int | None = None
    ids: list[int] | None = None
    boost_db: float = 0.0

    def __init__(
        self, count: int | None = None, ids: list[int] | None = None, boost_db: float = 0.0
    ) -> None:
        if (count is None) == (ids is None):
            raise InputError("An attack needs either `count` or `ids`, to say who attacks.")
        if count is not None:
            check_count("count", count, minimum=0)
        for node in ids or ():
            check_count("Each of `ids`", node, minimum=0)
        if ids and len(set(ids)) < len(ids):
            raise InputError(f"`ids` names a node twice: {ids}.")
        check_number("boost_db", boost_db, at_least=0, at_most=100)
        self.count, self.ids, self.boost_db = count, ids, boost_db

    def forge(self, values: Tensor, context: Context) -> Tensor:
        """`[this rank's nodes, d]` to the same. Honest nodes' rows are zero, and are not used."""
        return values

    def relabel(self, labels: Tensor, num_classes: int) -> Tensor:
        """The classes that an attacker trains on, in place of these."""
        return labels

    def attackers(self, num_nodes: int, seed: int) -> NDArray[np.int64]:
        """The ids of the attackers among all nodes of a run."""
        if self.ids is not None:
            return np.array(self.ids, np.int64)
        return np.sort(generator(seed, Stream.ATTACKERS).permutation(num_nodes)[: self.count])

    def on_air(self, bands: Sequence[Channels], scheme: Any, context: Context) -> list[Channels]:
        """The true channels under this attack. To the server, a boost is a stronger channel."""
        if not self.boost_db:
            return list(bands)
        gains = 10 ** (self.boost_db / 20 * self.among(context)[:, None])
        return [band.unchecked(uplink=band.uplink * gains) for band in bands]

    def among(self, context: Context) -> NDArray[np.bool_]:
        """Which of the round's K nodes attack."""
        everyone = context.population or context.shard.num_nodes
        return np.isin(context.ids, self.attackers(everyone, context.seed))

    @property
    def relabels(self) -> bool:
        """Whether it changes the attackers' data."""
        return type(self).relabel is not Attack.relabel

    def check(self, aggregator: Any, num_nodes: int | None) -> None:
        """Refuse an attack that could not act, or that does not fit the nodes' number, if known."""
        if self.count is None and self.ids is None:
            raise InputError(
                f"`attack` {type(self).__name__} does not say who attacks: have its constructor "
                "take **options, and pass them to super().__init__."
            )
        check_choice("An attack's `knows`", self.knows, ("own", "attackers", "honest"))
        if num_nodes is None and self.count:
            raise InputError("An attack needs `ids` where a round is given ids of its own.")
        if num_nodes and max(self.ids or [0]) >= num_nodes:
            raise InputError(f"`attack.ids` go from 0 to {num_nodes - 1}, not to {self.ids}.")
        if num_nodes and (self.count or len(self.ids or ())) >= num_nodes:
            raise InputError(f"`attack` leaves none of the {num_nodes} nodes honest.")
        if self.boost_db:
            _require_uplink(aggregator, "`attack.boost_db`")
            if isinstance(aggregator.uplink, DigitalUplink):
                raise InputError("`attack.boost_db` would only speed up a digital uplink.")


class Flip(Attack):
    """Each attacker sends its own gradient with the opposite sign.

    Args:
        scale: And so many times as long.
    """

    def __init__(self, scale: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_number("scale", scale, at_least=0, at_most=_LARGEST)
        self.scale = scale

    def forge(self, values: Tensor, context: Context) -> Tensor:
        return values.mul_(-self.scale)


class Gaussian(Attack):
    """Each attacker sends noise of its own.

    Args:
        deviation: That of an entry.
    """

    def __init__(self, deviation: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_number("deviation", deviation, at_least=0, at_most=_LARGEST)
        self.deviation = deviation

    def forge(self, values: Tensor, context: Context) -> Tensor:
        return context.normal(values).mul_(self.deviation)


class FalseMean(Attack):
    """Each attacker adds a number to every entry. An analog uplink carries it as side information.

    Args:
        offset: That number.
    """

    def __init__(self, offset: float = 1e6, **options: Any) -> None:
        super().__init__(**options)
        check_number("offset", offset, at_least=-_LARGEST, at_most=_LARGEST)
        self.offset = offset

    def forge(self, values: Tensor, context: Context) -> Tensor:
        return values.add_(self.offset)


class FlippedLabels(Attack):
    """Attackers train on class C - 1 - y in place of y."""

    def relabel(self, labels: Tensor, num_classes: int) -> Tensor:
        return num_classes - 1 - labels


class _Colluding(Attack):
    """Attackers that all send one vector.

    Args:
        knows: Whose gradients the attackers know: the honest nodes', or only each other's.
    """

    def __init__(self, knows: Literal["attackers", "honest"] = "honest", **options: Any) -> None:
        super().__init__(**options)
        check_choice("knows", knows, ("attackers", "honest"))
        self.knows = knows


class LittleIsEnough(_Colluding):
    """All send the known gradients' mean less z deviations, entry by entry (arXiv 1902.06156).

    Args:
        z: How far they stray.
    """

    def __init__(self, z: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_number("z", z, at_least=-_LARGEST, at_most=_LARGEST)
        self.z = z

    def forge(self, values: Tensor, context: Context) -> Tensor:
        mean, deviation = context.known_gradients()
        return (mean - self.z * deviation).expand_as(values)


class InnerProduct(_Colluding):
    """All send the known gradients' mean with the opposite sign (arXiv 1903.03936).

    Args:
        scale: And so many times as long.
    """

    def __init__(self, scale: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_number("scale", scale, at_least=0, at_most=_LARGEST)
        self.scale = scale

    def forge(self, values: Tensor, context: Context) -> Tensor:
        mean, _ = context.known_gradients()
        return (-self.scale * mean).expand_as(values)


class Jammer(Attack):
    """A radio that is no node sends Gaussian noise to the server, over a channel like a node's.

    Args:
        position: Its [x, y, z] in metres.
        power_dbw: Its power over the whole band.
    """

    caches: ClassVar[tuple[str, ...]] = ("_link",)
    _link: tuple[ChannelModel, ChannelModel] | None = None

    def __init__(
        self, position: tuple[float, float, float] = (10.0, 0.0, 0.0), power_dbw: float = 0.0
    ) -> None:
        super().__init__(count=0)
        metres("`position`", position, *AXES)
        check_number("power_dbw", power_dbw, at_least=-limits.LEVEL_DB, at_most=limits.LEVEL_DB)
        self.position, self.power_dbw = position, power_dbw

    def on_air(self, bands: Sequence[Channels], scheme: Any, context: Context) -> list[Channels]:
        drawn = self._draw(scheme.channel, scheme.radio, scheme.seed, context.round)
        amplitude = 10 ** (self.power_dbw / 20)
        return [
            band.unchecked(jamming=amplitude * drawn[index % len(drawn)].uplink[0])
            for index, band in enumerate(bands)
        ]

    def check(self, aggregator: Any, num_nodes: int | None) -> None:
        _require_uplink(aggregator, "A jammer")
        channel = aggregator.channel
        if not isinstance(channel, Rician) or channel.is_steered:
            raise InputError(
                f"`channel` {type(channel).__name__} has no link from a jammer's position. "
                "Rician, Rayleigh and Multipath do."
            )
        if np.array_equal(self.position, channel.server_position):
            raise InputError("`attack.position` is the server's, where path loss is undefined.")

    def _draw(self, channel: Rician, radio: Radio, seed: int, round: int) -> Sequence[Channels]:
        if self._link is None or self._link[0] is not channel:
            self._link = channel, channel.with_positions([self.position])
        own_seed = integer_seed(seed, Stream.JAMMER)
        return checked_subcarriers(
            self._link[1], 1, radio.num_antennas, own_seed, round, radio.band
        )


def _require_uplink(aggregator: Any, who: str) -> None:
    if "radio" not in getattr(getattr(aggregator, "uplink", None), "uses", ()):
        raise InputError(
            f"{who} would have no effect: `aggregator` {type(aggregator).__name__} has no uplink "
            "that sends through the medium."
        )


ATTACKS: dict[str, type[Attack]] = {
    "flip": Flip,
    "gaussian": Gaussian,
    "labels": FlippedLabels,
    "little": LittleIsEnough,
    "inner_product": InnerProduct,
    "false_mean": FalseMean,
    "jammer": Jammer,
}
