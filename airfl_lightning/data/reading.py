"""What a user may state about their own data, in place of our guesses."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number

InputKind = Literal["auto", "pixels", "features", "ids"]
ChannelAxis = Literal["auto", "first", "last"]
TaskName = Literal["auto", "classification", "multilabel", "regression"]
Column = int | str
Columns = Column | list[Column] | None

DECIMAL_MARKS = {"auto": None, "point": ".", "comma": ","}
DECIMAL_REMEDY = "Set `decimal` to point or comma."
#: These apply wherever the data comes from.
GENERAL = ("input_kind", "channel_axis", "task", "test_share", "split_seed", "pool_users")


@dataclass(frozen=True)
class Reading:
    """The arguments of `FederatedData` that have the same names."""

    input_kind: InputKind = "auto"
    channel_axis: ChannelAxis = "auto"
    task: TaskName = "auto"
    label: Columns = None
    features: Columns = None
    ignore: Columns = None
    user: Column | None = None
    pool_users: bool = False
    test_share: float | None = None
    header: bool | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    image_size: int | None = None
    one_hot: Columns = None
    split_seed: int | None = None
    text: Column | None = None
    tokenizer: str | None = None
    max_tokens: int | None = None

    def __post_init__(self) -> None:
        check_choice("input_kind", self.input_kind, ("auto", "pixels", "features", "ids"))
        check_choice("channel_axis", self.channel_axis, ("auto", "first", "last"))
        check_choice("task", self.task, ("auto", "classification", "multilabel", "regression"))
        check_choice("decimal", self.decimal, tuple(DECIMAL_MARKS))
        for name in ("label", "features", "ignore", "user", "one_hot", "text"):
            value = getattr(self, name)
            columns = listed(value)
            if value == [] or any(type(column) not in (int, str) for column in columns):
                raise InputError(f"`{name}` must hold column names or numbers, not {value!r}.")
        for name, column in {"user": self.user, "text": self.text}.items():
            if len(listed(column)) > 1:
                raise InputError(f"`{name}` must be one column, not {column!r}.")
        if self.max_tokens is not None:
            check_count("max_tokens", self.max_tokens)
        for name, flag in {"pool_users": self.pool_users, "header": self.header or False}.items():
            if not isinstance(flag, bool):
                raise InputError(f"`{name}` must be true or false, not {flag!r}.")
        if self.test_share is not None:
            check_number("test_share", self.test_share, above=0, below=1)
        if self.split_seed is not None:
            check_count("split_seed", self.split_seed, minimum=0)
        if self.image_size is not None:
            check_count("image_size", self.image_size)
            check_number("image_size", self.image_size, at_most=2**14)

    def allow(self, what: str, *names: str) -> None:
        """Refuse any statement but these, since it could have no effect on `what`."""
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) != field.default:
                raise InputError(f"`{field.name}` would have no effect on {what}.")


def listed(columns: Columns) -> list[Column]:
    """None, one column or several, as a list."""
    if isinstance(columns, list | tuple):
        return list(columns)
    return [] if columns is None else [columns]


def some(names: Sequence[object], most: int = 6) -> str:
    """The first few names, for a message."""
    shown = ", ".join(repr(name[:40] if isinstance(name, str) else name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
