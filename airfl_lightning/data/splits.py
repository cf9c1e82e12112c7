"""Telling the training set from the test set by name: of arrays, a dict's keys, or folders."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import words
from airfl_lightning.data.reading import Reading, some
from airfl_lightning.data.samples import Reread, Samples

TRAIN = ("train", "training")
#: In order of preference: a validation set is the test set only if there is no other.
TEST = ("test", "testing", "validation", "val", "valid", "eval", "dev")
INPUTS = ("x", "images", "image", "inputs", "input", "features", "data")
TARGETS = ("y", "labels", "label", "targets", "target")


class Splits(NamedTuple):
    """What a reader found in a user's data.

    Attributes:
        origin: Opens every message about the data.
        test: None if the data has no test set of its own.
        reading: The user's statements, and what the reader has settled.
        notes: A clause for each choice that the user is told of.
        is_random: Whether the user's code drew random numbers to make them.
        reread: Reads some training samples anew, if they are random.
        facts: What the reader adds to `DataArrays.facts`.
    """

    origin: str
    train: Samples
    test: Samples | None
    reading: Reading
    notes: Sequence[str] = ()
    is_random: bool = False
    reread: Reread | None = None
    facts: Mapping[str, Any] = {}


def named(names: Iterable[str], split: Collection[str], role: Collection[str] = ()) -> list[str]:
    """The names with the first word of `split` that occurs, and with a word of any `role`.

    >>> named(["val_x", "test_x", "test_y", "test_x_raw"], TEST, INPUTS)
    ['test_x']
    """
    worded = {name: words(name) for name in names if not role or set(role) & set(words(name))}
    for word in split:
        if found := [name for name, own in worded.items() if word in own]:
            return [name for name in found if len(worded[name]) == 1 + bool(role)] or found
    return []


def the_one(origin: str, names: list[str]) -> str | None:
    """The only name, if there is any."""
    if len(names) > 1:
        raise InputError(f"{origin} holds {some(names)}, which could each be meant. Keep one.")
    return names[0] if names else None


def refuse_unread(origin: str, unread: list[str], reading: Reading) -> None:
    """With no test set found, anything that could be one must not be dropped in silence."""
    if unread and reading.test_share is None:
        raise InputError(
            f"{origin} has nothing named as a test set, but holds {some(unread)}. Put the word "
            "test in the test set's name, or set `test_share` to draw one from the training set."
        )
