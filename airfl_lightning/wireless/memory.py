"""What stages remember from round to round, and the keys under which it is kept."""

import copy
import re
from typing import Any, NamedTuple, TypeVar

from airfl_lightning.core.errors import InputError

Member = TypeVar("Member")
Stores = dict[str, dict[str, Any]]


class Key(NamedTuple):
    """Addresses a stage's state and random numbers. Checkpoints and seeds hold its text.

    Attributes:
        role: Such as codec, codec2, uplink or design.
        band: The subcarrier, if the stage runs on each of several.
        exchange: 0 for the round's own trip over the links. A codec's extra trips count from 1.

    Example:
        >>> str(Key("design", 3)), Key.parse("uplink#1[3]")
        ('design[3]', Key(role='uplink', band=3, exchange=1))
    """

    role: str
    band: int | None = None
    exchange: int = 0

    def __str__(self) -> str:
        name = f"{self.role}#{self.exchange}" if self.exchange else self.role
        return name if self.band is None else f"{name}[{self.band}]"

    @classmethod
    def parse(cls, text: str) -> "Key":
        """The inverse of `str`."""
        role, exchange, band = re.findall(r"(\w+)#?(\d*)\[?(\d*)", text)[0]
        return cls(role, int(band) if band else None, int(exchange or 0))

    def describe(self, kind: str) -> str:
        """A member of this class name, as errors name it."""
        where = "" if self.band is None else f" on subcarrier {self.band}"
        when = f" in extra exchange {self.exchange}" if self.exchange else ""
        return f"`{self.role.rstrip('0123456789')}` {kind}{where}{when}"


class Memory:
    """One run's memory, by the text of each key.

    Attributes:
        states: Each `context.state`.
        node_states: Each `context.node_state`.
        copies: The objects that stand in for a link or design on further subcarriers and in
            further exchanges, so that state in their attributes stays apart.
        needs_server_estimate: Whether the server keeps a model, and so must decode too.
    """

    def __init__(self) -> None:
        self.states: Stores = {}
        self.node_states: Stores = {}
        self.copies: dict[str, Any] = {}
        self.needs_server_estimate = False

    def member(self, key: Key, original: Member) -> Member:
        """The object that runs under a key."""
        if not (key.band or key.exchange):
            return original
        name = str(key)
        if name not in self.copies:
            self.copies[name] = _copy(original)
            if hasattr(original, "design") and key.role == "uplink":
                self.copies[str(key._replace(role="design"))] = self.copies[name].design
        member: Member = self.copies[name]
        return member


def _copy(original: Member) -> Member:
    try:
        return copy.deepcopy(original)
    except Exception as error:
        raise InputError(
            f"{type(original).__name__} is copied for each of `num_subcarriers` and for each "
            f"extra exchange, and that fails: {error}"
        ) from error
